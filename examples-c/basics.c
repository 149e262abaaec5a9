// Put, delete, and the four ways to get.

#include "example.h"

static void get_into_a_buffer(hashkv_db *db) {
    char buffer[8];
    size_t len;
    if (check(hashkv_get_into(db, TEXT("ada"), buffer, sizeof buffer, &len)) == HASHKV_OK) {
        printf("into a buffer: %.*s\n", (int)len, buffer);
    }
    hashkv_status status = check(hashkv_get_into(db, TEXT("grace"), buffer, sizeof buffer, &len));
    if (status == HASHKV_BUFFER_TOO_SMALL) {
        printf("into a buffer: grace needs %zu bytes\n", len);
    }
}

static void get_many_at_once(hashkv_db *db) {
    char buffers[2][16];
    hashkv_lookup lookups[] = {
        {.key = "ada", .key_len = 3, .buffer = buffers[0], .capacity = sizeof buffers[0]},
        {.key = "alan", .key_len = 4, .buffer = buffers[1], .capacity = sizeof buffers[1]},
    };
    check(hashkv_get_many(db, lookups, 2));
    for (int i = 0; i < 2; i++) {
        printf("many: %s \"%.*s\"\n", hashkv_status_name(lookups[i].status),
               (int)lookups[i].value_len, buffers[i]);
    }
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put(db, TEXT("ada"), TEXT("tea")));
    check(hashkv_put(db, TEXT("grace"), TEXT("black coffee")));

    show("a copy", db, "grace");
    get_into_a_buffer(db);
    get_many_at_once(db);

    const hashkv_bytes *pinned;
    check(hashkv_get_pinned(db, TEXT("ada"), &pinned));
    check(hashkv_delete(db, TEXT("ada")));
    printf("deleted: %s\n", hashkv_status_name(check(hashkv_contains(db, TEXT("ada")))));
    check(hashkv_sync(db));
    check(hashkv_close(db));

    printf("still pinned: %.*s\n", PRINTABLE(*pinned));
    hashkv_free(pinned);
    return 0;
}

// Output:
// a copy: grace = black coffee
// into a buffer: tea
// into a buffer: grace needs 12 bytes
// many: HASHKV_OK "tea"
// many: HASHKV_NOT_FOUND ""
// deleted: HASHKV_NOT_FOUND
// still pinned: tea
