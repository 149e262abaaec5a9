// Values under ids that the store hands out.

#include "example.h"

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);

    uint64_t id;
    check(hashkv_insert_record(db, TEXT("draft"), HASHKV_FOREVER, &id));
    check(hashkv_update_record(db, id, TEXT("final"), HASHKV_FOREVER));

    const hashkv_bytes *value;
    check(hashkv_get_record(db, id, &value));
    printf("record %" PRIu64 ": %.*s\n", id, PRINTABLE(*value));
    hashkv_free(value);

    uint8_t key[HASHKV_RECORD_KEY_LEN];
    check(hashkv_record_key(id, key));
    printf("as a key: %s\n", hashkv_status_name(check(hashkv_contains(db, key, sizeof key))));

    uint64_t next_id;
    check(hashkv_delete_record(db, id));
    check(hashkv_insert_record(db, TEXT("another"), HASHKV_FOREVER, &next_id));
    printf("deleted: %s\n", hashkv_status_name(check(hashkv_get_record(db, id, &value))));
    printf("its id is %s\n", next_id == id ? "reused" : "not reused");

    check(hashkv_close(db));
    return 0;
}

// Output:
// record 1: final
// as a key: HASHKV_OK
// deleted: HASHKV_NOT_FOUND
// its id is not reused
