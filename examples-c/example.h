// What the examples share. Each one takes the path of a new store, and ends with what it prints.

#ifndef EXAMPLE_H
#define EXAMPLE_H

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <hashkv.h>

// A C string as the pointer and the length that hashkv takes.
#define TEXT(string) (string), strlen(string)

// A hashkv_bytes as the arguments of printf's "%.*s".
#define PRINTABLE(bytes) (int)(bytes).len, (const char *)(bytes).data

// Exits on a failure, and passes on an answer such as HASHKV_NOT_FOUND.
static inline hashkv_status check(hashkv_status status) {
    if (status > HASHKV_BUFFER_TOO_SMALL) {
        fprintf(stderr, "%s: %s\n", hashkv_status_name(status), hashkv_last_error());
        exit(2);
    }
    return status;
}

static inline hashkv_db *open_store(int argc, char **argv, const char *options) {
    if (argc != 2) {
        fprintf(stderr, "usage: %s NEW_STORE\n", argv[0]);
        exit(2);
    }
    hashkv_db *db;
    check(hashkv_open(argv[1], options, &db));
    return db;
}

// Prints the value of a key in a store, a snapshot or a transaction.
static inline void show(const char *label, hashkv_db *db, const char *key) {
    const hashkv_bytes *value;
    if (check(hashkv_get(db, TEXT(key), &value)) == HASHKV_NOT_FOUND) {
        printf("%s: %s is absent\n", label, key);
        return;
    }
    printf("%s: %s = %.*s\n", label, key, PRINTABLE(*value));
    hashkv_free(value);
}

static inline uint64_t count_keys(hashkv_db *db) {
    uint64_t count;
    check(hashkv_count(db, &count));
    return count;
}

#endif
