// What the benchmarks of the change feed, replication and encryption share.

#include <hashkv.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { KEY_LEN = 16, VALUE_LEN = 100 };

static inline void require(int condition, const char *what) {
    if (!condition) {
        fprintf(stderr, "failed: %s\n", what);
        exit(1);
    }
}

static inline void check(hashkv_status status) {
    require(status == HASHKV_OK, status == HASHKV_OK ? "" : hashkv_last_error());
}

static inline double now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static inline int compare_doubles(const void *left, const void *right) {
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static inline double median(double *samples, size_t count) {
    qsort(samples, count, sizeof *samples, compare_doubles);
    return samples[count / 2];
}

static inline void make_key(char key[KEY_LEN], uint64_t number) {
    uint64_t halves[2] = {number * 0x9e3779b97f4a7c15u, number};
    memcpy(key, halves, KEY_LEN);
}

static inline void put_number(hashkv_db *db, uint64_t number) {
    static const char value[VALUE_LEN];
    char key[KEY_LEN];
    make_key(key, number);
    check(hashkv_put(db, key, KEY_LEN, value, VALUE_LEN));
}

// Removes the store of the previous round.
static inline hashkv_db *new_store(const char *options) {
    hashkv_db *db;
    require(system("rm -rf store") == 0, "removing the store");
    check(hashkv_open("store", options, &db));
    return db;
}

static inline void stop_child(pid_t child) {
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
}
