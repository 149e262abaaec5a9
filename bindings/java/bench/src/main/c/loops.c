// Runs the workload of HashKVSegments.java from C, in batches of calls. Keys.java describes the keys.
#include <hashkv.h>

enum { VALUE_BYTES = 100 };

static const uint64_t SCRAMBLE = 0x9E3779B97F4A7C15;
static uint64_t state = 1;
static uint64_t value[(VALUE_BYTES + 7) / 8];

static uint64_t next_number(uint64_t keys) {
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return ((state >> 32) * keys) >> 32;
}

static bool put(hashkv_db *db, uint64_t number) {
    uint64_t key[] = {number * SCRAMBLE, number};
    value[0] = number;
    return hashkv_put(db, key, sizeof key, value, VALUE_BYTES) == HASHKV_OK;
}

static bool get(hashkv_db *db, uint64_t number) {
    uint64_t key[] = {number * SCRAMBLE, number};
    size_t len;
    return hashkv_get_into(db, key, sizeof key, value, VALUE_BYTES, &len) == HASHKV_OK && value[0] == number;
}

// Each loop returns how many of its calls failed.

int loop_load(hashkv_db *db, uint64_t keys) {
    int wrong = 0;
    for (uint64_t number = 0; number < keys; number++) wrong += !put(db, number);
    return wrong;
}

int loop_get(hashkv_db *db, uint64_t keys, int calls) {
    int wrong = 0;
    for (int i = 0; i < calls; i++) wrong += !get(db, next_number(keys));
    return wrong;
}

int loop_put(hashkv_db *db, uint64_t keys, int calls) {
    int wrong = 0;
    for (int i = 0; i < calls; i++) wrong += !put(db, next_number(keys));
    return wrong;
}
