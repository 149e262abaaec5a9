// The hot paths allocate nothing. The functions below wrap glibc's and count the calls.

#include "check.h"

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);

static __thread volatile int allocations;

void *malloc(size_t size) {
    allocations++;
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    allocations++;
    return __libc_calloc(count, size);
}

void *realloc(void *memory, size_t size) {
    allocations++;
    return __libc_realloc(memory, size);
}

static void use_hot_paths(hashkv_db *db) {
    char buffer[8];
    size_t len;
    hashkv_lookup lookups[] = {{"k", 1, buffer, sizeof buffer, 0, 0}, {"absent", 6, NULL, 0, 0, 0}};
    OK(hashkv_put(db, TEXT("k"), TEXT("v")));
    OK(hashkv_get_into(db, TEXT("k"), buffer, sizeof buffer, &len));
    GIVES(HASHKV_NOT_FOUND, hashkv_get_into(db, TEXT("absent"), buffer, sizeof buffer, &len));
    GIVES(HASHKV_BUFFER_TOO_SMALL, hashkv_get_into(db, TEXT("k"), NULL, 0, &len));
    OK(hashkv_get_many(db, lookups, 2));
}

int main(void) {
    hashkv_db *db = open_store("store", NULL);
    // The first puts open the log. The index gets its table when the first 16 deferred puts are applied.
    for (int i = 0; i < 20; i++) {
        use_hot_paths(db);
    }
    CHECK(allocations > 0);

    allocations = 0;
    for (int i = 0; i < 20; i++) {
        use_hot_paths(db);
    }
    CHECK(allocations == 0);
    OK(hashkv_close(db));
    return 0;
}
