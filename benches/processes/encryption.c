// Measures puts and gets in an encrypted store beside a plain one. It works in the current folder.

#include "common.h"

enum { KEYS = 2000000, ROUNDS = 7 };

// A step that has no factor in common with KEYS visits every key, in an order that caches cannot follow.
static uint64_t scattered(uint64_t turn) {
    return turn * 1000003 % KEYS;
}

static double time_puts(hashkv_db *db) {
    double start = now_ns();
    for (uint64_t turn = 0; turn < KEYS; turn++) {
        put_number(db, turn);
    }
    return (now_ns() - start) / KEYS;
}

static double time_gets(hashkv_db *db) {
    double start = now_ns();
    for (uint64_t turn = 0; turn < KEYS; turn++) {
        char key[KEY_LEN], value[VALUE_LEN];
        size_t len;
        make_key(key, scattered(turn));
        check(hashkv_get_into(db, key, KEY_LEN, value, sizeof value, &len));
    }
    return (now_ns() - start) / KEYS;
}

// The arguments are the options of the stores to compare. The first is the one that the ratios refer to.
int main(int count, char **arguments) {
    enum { MAX_STORES = 8 };
    require(count > 1 && count <= MAX_STORES, "naming the options of one to seven stores");
    double puts[MAX_STORES][ROUNDS], gets[MAX_STORES][ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        for (int store = 1; store < count; store++) {
            hashkv_db *db = new_store(arguments[store]);
            puts[store][round] = time_puts(db);
            check(hashkv_sync(db));
            time_gets(db);
            gets[store][round] = time_gets(db);
            check(hashkv_close(db));
        }
    }
    for (int store = 1; store < count; store++) {
        double put = median(puts[store], ROUNDS), get = median(gets[store], ROUNDS);
        printf("%s: put %.1f ns, %.2f times the time; get %.1f ns, %.2f times the time\n", arguments[store], put,
               put / median(puts[1], ROUNDS), get, get / median(gets[1], ROUNDS));
    }
    return 0;
}
