// Saves a store's options, so that later opens need not repeat them.

#include "example.h"

static void reopen(const char *path) {
    hashkv_db *db;
    const hashkv_description *description;
    check(hashkv_open(path, NULL, &db));
    check(hashkv_describe(db, &description));
    printf("%s, %s\n", strstr(description->options, "ordered=true") ? "ordered" : "not ordered",
           strstr(description->options, "max_size=1GiB") ? "at most 1 GiB" : "of any size");
    hashkv_free(description);
    check(hashkv_close(db));
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, "ordered=true");
    check(hashkv_save_options(db));
    check(hashkv_close(db));
    reopen(argv[1]);

    // A size limit evicts keys, so an open can no longer add one by mistake.
    printf("%s\n", hashkv_status_name(hashkv_open(argv[1], "max_size=1GiB", &db)));
    check(hashkv_configure(argv[1], "max_size=1GiB", NULL));
    reopen(argv[1]);
    return 0;
}

// Output:
// ordered, of any size
// HASHKV_INVALID_OPTION
// ordered, at most 1 GiB
