// Visits every key, or those of a prefix or a range in order. Counts and deletes a range.

#include "example.h"

static void list(const char *label, hashkv_cursor *cursor) {
    hashkv_entry entry;
    printf("%s:", label);
    while (check(hashkv_cursor_next(cursor, &entry)) == HASHKV_OK) {
        printf(" %.*s(%.*s)", PRINTABLE(entry.key), PRINTABLE(entry.value));
    }
    printf("\n");
    hashkv_free(cursor);
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put(db, TEXT("2025-12"), TEXT("snow")));
    check(hashkv_put(db, TEXT("2026-04"), TEXT("rain")));
    check(hashkv_put(db, TEXT("2026-07"), TEXT("sun")));

    hashkv_cursor *cursor;
    hashkv_entry entry;
    uint64_t total = 0;
    check(hashkv_scan(db, HASHKV_SCAN_KEYS_ONLY, NULL, NULL, NULL, &cursor));
    while (check(hashkv_cursor_next(cursor, &entry)) == HASHKV_OK) {
        total += entry.metadata.size;
    }
    hashkv_free(cursor);
    printf("in no order: %" PRIu64 " bytes of values\n", total);

    hashkv_bytes year = {TEXT("2026-")};
    check(hashkv_scan(db, HASHKV_SCAN_REVERSE, &year, NULL, NULL, &cursor));
    list("prefix, reversed", cursor);

    hashkv_bytes start = {TEXT("2025-12")};
    hashkv_bytes end = {TEXT("2026-07")};
    check(hashkv_scan(db, 0, NULL, &start, &end, &cursor));
    list("range", cursor);

    uint64_t count, deleted;
    check(hashkv_count_range(db, 0, &year, NULL, NULL, &count));
    printf("%" PRIu64 " keys in 2026\n", count);
    check(hashkv_delete_range(db, 0, NULL, NULL, &year, &deleted));
    printf("deleted %" PRIu64 " from before 2026\n", deleted);

    check(hashkv_close(db));
    return 0;
}

// Output:
// in no order: 11 bytes of values
// prefix, reversed: 2026-07(sun) 2026-04(rain)
// range: 2025-12(snow) 2026-04(rain)
// 2 keys in 2026
// deleted 1 from before 2026
