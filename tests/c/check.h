// Helpers for the C tests. Each test runs in an empty folder, and prints nothing unless it fails.

#ifndef CHECK_H
#define CHECK_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <hashkv.h>

#define TEXT(string) (string), strlen(string)

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define GIVES(status, call) CHECK((call) == (status))
#define OK(call) GIVES(HASHKV_OK, call)
#define FAILS(status, words, call) CHECK((call) == (status) && strstr(hashkv_last_error(), words))

static inline void fail(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: failed: %s\nlast error: %s\n", file, line, condition,
            hashkv_last_error());
    exit(1);
}

static inline hashkv_db *open_store(const char *path, const char *options) {
    hashkv_db *db;
    OK(hashkv_open(path, options, &db));
    return db;
}

static inline bool equals(hashkv_bytes bytes, const char *text) {
    return bytes.len == strlen(text) && memcmp(bytes.data, text, bytes.len) == 0;
}

static inline bool holds(hashkv_db *db, const char *key, const char *text) {
    const hashkv_bytes *value = NULL;
    bool is_equal = hashkv_get(db, TEXT(key), &value) == HASHKV_OK && equals(*value, text);
    hashkv_free(value);
    return is_equal;
}

static inline uint64_t count_keys(hashkv_db *db) {
    uint64_t count;
    OK(hashkv_count(db, &count));
    return count;
}

#endif
