// hashkv_increment_keep_ttl gives a TTL only to a key that it creates.

#include "check.h"

static const uint64_t HOUR_MS = 3600 * 1000;

static uint64_t expiry_of(hashkv_db *db, const char *key) {
    hashkv_key_metadata metadata;
    OK(hashkv_metadata(db, TEXT(key), &metadata));
    return metadata.expires_at_ms;
}

int main(void) {
    hashkv_db *db = open_store("store", NULL);
    int64_t sum;
    OK(hashkv_increment_keep_ttl(db, TEXT("new"), 1, HOUR_MS, &sum));
    uint64_t expiry = expiry_of(db, "new");
    CHECK(sum == 1 && expiry != HASHKV_FOREVER);
    OK(hashkv_increment_keep_ttl(db, TEXT("new"), 2, 2 * HOUR_MS, &sum));
    CHECK(sum == 3 && expiry_of(db, "new") == expiry);

    OK(hashkv_put(db, TEXT("old"), TEXT("5")));
    OK(hashkv_increment_keep_ttl(db, TEXT("old"), 1, HOUR_MS, &sum));
    CHECK(sum == 6 && expiry_of(db, "old") == HASHKV_FOREVER);
    OK(hashkv_close(db));
    return 0;
}
