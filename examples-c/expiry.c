// Keys that go away by themselves.

#include <poll.h>

#include "example.h"

enum { HOUR_MS = 3600 * 1000 };

static void show_ttl(hashkv_db *db, const char *key) {
    uint64_t ttl_ms;
    if (check(hashkv_ttl(db, TEXT(key), &ttl_ms)) == HASHKV_NOT_FOUND) {
        printf("%s has gone\n", key);
    } else if (ttl_ms == HASHKV_FOREVER) {
        printf("%s never expires\n", key);
    } else {
        printf("%s has about %" PRIu64 " hours\n", key, (ttl_ms + HOUR_MS / 2) / HOUR_MS);
    }
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put_with_ttl(db, TEXT("token"), TEXT("x7f3"), 2 * HOUR_MS));
    show_ttl(db, "token");

    hashkv_key_metadata metadata;
    check(hashkv_metadata(db, TEXT("token"), &metadata));
    printf("%" PRIu64 " bytes, to expire %s it was written\n", metadata.size,
           metadata.expires_at_ms > metadata.written_at_ms ? "after" : "before");

    check(hashkv_set_ttl(db, TEXT("token"), HASHKV_FOREVER));
    show_ttl(db, "token");

    check(hashkv_set_ttl(db, TEXT("token"), 10));
    poll(NULL, 0, 50); // Sleeps for 50 ms.
    show_ttl(db, "token");

    check(hashkv_close(db));
    return 0;
}

// Output:
// token has about 2 hours
// 4 bytes, to expire after it was written
// token never expires
// token has gone
