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

// Writes two more keys with exactly the same deadline, as a restore would.
static void share_deadline(hashkv_db *db, uint64_t expires_at_ms) {
    hashkv_batch *batch;
    check(hashkv_batch_new(&batch));
    check(hashkv_batch_put_until(batch, TEXT("cart"), TEXT("tea"), expires_at_ms));
    check(hashkv_write(db, batch));
    hashkv_free(batch);

    hashkv_writer *writer;
    check(hashkv_create_value(db, TEXT("upload"), HASHKV_FOREVER, &writer));
    check(hashkv_writer_expire_at(writer, expires_at_ms));
    check(hashkv_writer_commit(writer));
    hashkv_free(writer);
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put_with_ttl(db, TEXT("token"), TEXT("x7f3"), 2 * HOUR_MS));
    show_ttl(db, "token");

    hashkv_key_metadata metadata;
    check(hashkv_metadata(db, TEXT("token"), &metadata));
    share_deadline(db, metadata.expires_at_ms);
    show_ttl(db, "cart");
    show_ttl(db, "upload");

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
// cart has about 2 hours
// upload has about 2 hours
// token never expires
// token has gone
