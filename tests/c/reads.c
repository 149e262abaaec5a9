// Buffers, lookups and scan flags, on each kind of handle.

#include "check.h"

enum { LOOKUPS = 300, CAPACITY = 6 };

static const char DIGITS[] = "0123456789";

// Every third number is absent, and the others have values of 0 to 9 bytes.
static void fill_numbers(hashkv_db *db) {
    for (int i = 0; i < LOOKUPS; i++) {
        if (i % 3 != 0) {
            OK(hashkv_put(db, &i, sizeof i, DIGITS, (size_t)i % 10));
        }
    }
}

static void check_answer(int i, hashkv_status status, size_t len, const char *buffer) {
    size_t stored = i % 3 == 0 ? 0 : (size_t)i % 10;
    size_t copied = stored <= CAPACITY ? stored : 0;
    CHECK(len == stored);
    CHECK(status == (i % 3 == 0         ? HASHKV_NOT_FOUND
                     : copied == stored ? HASHKV_OK
                                        : HASHKV_BUFFER_TOO_SMALL));
    CHECK(memcmp(buffer, DIGITS, copied) == 0 && buffer[copied] == '\0');
}

static void get_many_agrees_with_get_into(hashkv_db *db) {
    int keys[LOOKUPS];
    char buffers[LOOKUPS][CAPACITY + 1] = {{0}};
    hashkv_lookup lookups[LOOKUPS];
    for (int i = 0; i < LOOKUPS; i++) {
        keys[i] = i;
        lookups[i] = (hashkv_lookup){&keys[i], sizeof keys[i], buffers[i], CAPACITY, 99, -1};
    }
    OK(hashkv_get_many(db, lookups, LOOKUPS));

    for (int i = 0; i < LOOKUPS; i++) {
        check_answer(i, lookups[i].status, lookups[i].value_len, buffers[i]);
        char buffer[CAPACITY + 1] = {0};
        size_t len = 0;
        hashkv_status status = hashkv_get_into(db, &i, sizeof i, buffer, CAPACITY, &len);
        check_answer(i, status, len, buffer);
    }
}

// Returns whether the keys of the scan, joined by spaces, equal `expected`.
static bool scans(hashkv_db *db, uint32_t flags, const char *prefix, const char *start,
                  const char *end, const char *expected) {
#define OPTIONAL(text) ((text) == NULL ? NULL : &(hashkv_bytes){TEXT(text)})
    hashkv_cursor *cursor;
    hashkv_entry entry;
    hashkv_status status;
    char seen[64] = "";
    OK(hashkv_scan(db, flags, OPTIONAL(prefix), OPTIONAL(start), OPTIONAL(end), &cursor));
    while ((status = hashkv_cursor_next(cursor, &entry)) == HASHKV_OK) {
        strncat(strcat(seen, *seen == '\0' ? "" : " "), entry.key.data, entry.key.len);
        CHECK(equals(entry.value, flags & HASHKV_SCAN_KEYS_ONLY ? "" : "value"));
        CHECK(entry.metadata.size == 5 && entry.metadata.expires_at_ms == HASHKV_FOREVER);
    }
    CHECK(status == HASHKV_NOT_FOUND);
    GIVES(HASHKV_NOT_FOUND, hashkv_cursor_next(cursor, &entry));
    hashkv_free(cursor);
    return strcmp(seen, expected) == 0;
}

static void scan_flags(hashkv_db *parent) {
    hashkv_db *db;
    OK(hashkv_namespace(parent, "letters", &db));
    CHECK(scans(db, HASHKV_SCAN_SORTED, NULL, NULL, NULL, "a b ba bb c"));
    CHECK(scans(db, HASHKV_SCAN_REVERSE | HASHKV_SCAN_KEYS_ONLY, NULL, NULL, NULL, "c bb ba b a"));
    CHECK(scans(db, 0, "b", NULL, NULL, "b ba bb"));
    CHECK(scans(db, 0, NULL, "b", "c", "b ba bb"));
    CHECK(scans(db, HASHKV_SCAN_EXCLUDE_START, NULL, "b", NULL, "ba bb c"));
    CHECK(scans(db, HASHKV_SCAN_INCLUDE_END, NULL, NULL, "b", "a b"));
    CHECK(scans(db, HASHKV_SCAN_REVERSE, "b", "a", "bb", "ba b"));
    CHECK(scans(db, 0, NULL, "c", "a", ""));
    CHECK(scans(db, 0, NULL, NULL, "", ""));
    OK(hashkv_close(db));
}

static void many_entries_come_in_one_call(hashkv_db *parent) {
    hashkv_db *db;
    hashkv_cursor *cursor;
    hashkv_entry entries[3];
    size_t count;
    OK(hashkv_namespace(parent, "letters", &db));
    OK(hashkv_scan(db, HASHKV_SCAN_SORTED, NULL, NULL, NULL, &cursor));
    GIVES(HASHKV_INVALID_ARGUMENT, hashkv_cursor_next_many(cursor, entries, 0, &count));
    OK(hashkv_cursor_next_many(cursor, entries, 3, &count));
    CHECK(count == 3 && memcmp(entries[0].key.data, "a", 1) == 0 && memcmp(entries[2].key.data, "ba", 2) == 0);
    CHECK(entries[1].metadata.size == 5 && memcmp(entries[1].value.data, "value", 5) == 0);
    CHECK(entries[1].metadata.expires_at_ms == HASHKV_FOREVER);
    OK(hashkv_cursor_next_many(cursor, entries, 3, &count));
    CHECK(count == 2 && memcmp(entries[1].key.data, "c", 1) == 0);
    GIVES(HASHKV_NOT_FOUND, hashkv_cursor_next_many(cursor, entries, 3, &count));
    CHECK(count == 0);
    hashkv_free(cursor);
    OK(hashkv_close(db));
}

static void fill_letters(hashkv_db *parent) {
    const char *keys[] = {"bb", "a", "c", "b", "ba"};
    hashkv_db *db;
    OK(hashkv_namespace(parent, "letters", &db));
    for (size_t i = 0; i < sizeof keys / sizeof keys[0]; i++) {
        OK(hashkv_put(db, TEXT(keys[i]), TEXT("value")));
    }
    OK(hashkv_close(db));
}

static void the_longest_ttl_does_not_wrap(hashkv_db *db) {
    uint64_t ttl_ms;
    hashkv_status status = hashkv_put_with_ttl(db, TEXT("k"), TEXT("v"), HASHKV_FOREVER - 1);
    if (status == HASHKV_OK) {
        OK(hashkv_ttl(db, TEXT("k"), &ttl_ms));
        CHECK(ttl_ms > UINT64_C(100) * 365 * 24 * 3600 * 1000);
    } else {
        CHECK(status == HASHKV_TOO_LARGE || status == HASHKV_INVALID_ARGUMENT);
    }
}

int main(void) {
    hashkv_db *handles[3] = {open_store("store", NULL)};
    fill_numbers(handles[0]);
    fill_letters(handles[0]);
    the_longest_ttl_does_not_wrap(handles[0]);
    OK(hashkv_snapshot(handles[0], &handles[1]));
    OK(hashkv_transaction(handles[0], &handles[2]));
    for (int kind = 2; kind >= 0; kind--) {
        get_many_agrees_with_get_into(handles[kind]);
        scan_flags(handles[kind]);
        many_entries_come_in_one_call(handles[kind]);
        OK(hashkv_close(handles[kind]));
    }
    return 0;
}
