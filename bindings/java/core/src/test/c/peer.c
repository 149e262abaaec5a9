// The C side of ThreeLanguagesTest, which describes the commands.
#include <hashkv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { KEYS = 200, STEP_BYTES = 500, INCREMENTS = 1000 };

static char key[64], value[KEYS * STEP_BYTES], found[KEYS * STEP_BYTES];

static void require(hashkv_status status) {
    if (status != HASHKV_OK) {
        fprintf(stderr, "%s: %s\n", hashkv_status_name(status), hashkv_last_error());
        exit(1);
    }
}

// Fills `key` and `value`, and returns the length of the key.
static size_t make_pair(const char *writer, int number) {
    for (int i = 0; i < number * STEP_BYTES; i++) value[i] = (char)(writer[0] + number + i);
    return (size_t)snprintf(key, sizeof key, "%s/\xc3\xa9/%d", writer, number);
}

static int write_pairs(hashkv_db *db, const char *writer) {
    for (int number = 0; number < KEYS; number++) {
        size_t key_len = make_pair(writer, number);
        require(hashkv_put(db, key, key_len, value, (size_t)number * STEP_BYTES));
    }
    return KEYS;
}

static int check_pairs(hashkv_db *db, const char *writer) {
    int right = 0;
    for (int number = 0; number < KEYS; number++) {
        size_t key_len = make_pair(writer, number), len;
        require(hashkv_get_into(db, key, key_len, found, sizeof found, &len));
        right += len == (size_t)number * STEP_BYTES && memcmp(found, value, len) == 0;
    }
    return right;
}

static int increment(hashkv_db *db, const char *counter) {
    for (int i = 0; i < INCREMENTS; i++) {
        require(hashkv_increment(db, counter, strlen(counter), 1, HASHKV_FOREVER, NULL));
    }
    return INCREMENTS;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    hashkv_db *db;
    require(hashkv_open(argv[1], strcmp(argv[2], "true") == 0 ? "shared=true" : NULL, &db));
    char command[16], name[16];
    while (scanf("%15s %15s", command, name) == 2) {
        if (strcmp(command, "write") == 0) printf("%d\n", write_pairs(db, name));
        if (strcmp(command, "check") == 0) printf("%d\n", check_pairs(db, name));
        if (strcmp(command, "increment") == 0) printf("%d\n", increment(db, name));
        fflush(stdout);
    }
    require(hashkv_close(db));
    return 0;
}
