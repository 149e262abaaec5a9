// The deepest calls fit in the stack that musl gives a thread.

#include <pthread.h>

#include "check.h"

enum { STACK_BYTES = 128 << 10, KEYS = 2000 };

static const char OPTIONS[] = "ordered=true,compression=zstd,segment_size=64KiB,blob_threshold=4KiB";
static char large[200 << 10];

static void fill(hashkv_db *db) {
    for (int i = 0; i < KEYS; i++) {
        char key[16], value[96];
        snprintf(key, sizeof key, "order:%d", i);
        snprintf(value, sizeof value, "{\"id\":%d,\"status\":\"shipped\",\"carrier\":\"post\"}", i);
        OK(hashkv_put(db, TEXT(key), TEXT(value)));
    }
    OK(hashkv_put(db, TEXT("large"), large, sizeof large));
}

static void scan(hashkv_db *db) {
    hashkv_cursor *cursor;
    hashkv_entry entry;
    int entries = 0;
    OK(hashkv_scan(db, HASHKV_SCAN_REVERSE, NULL, NULL, NULL, &cursor));
    while (hashkv_cursor_next(cursor, &entry) == HASHKV_OK) {
        entries++;
    }
    hashkv_free(cursor);
    CHECK(entries == KEYS + 1);
}

static void *work(void *unused) {
    hashkv_db *db = open_store("store", OPTIONS);
    fill(db);
    OK(hashkv_compact(db));
    scan(db);
    OK(hashkv_backup(db, "backup", NULL, NULL, NULL));
    OK(hashkv_close(db));

    const hashkv_verify_report *report;
    OK(hashkv_verify("backup", NULL, NULL, &report));
    CHECK(report->damage_count == 0);
    hashkv_free(report);
    OK(hashkv_repair("backup", "repaired", NULL, NULL, NULL));

    const char *paths[] = {"store", "backup", "repaired"};
    for (size_t i = 0; i < sizeof paths / sizeof *paths; i++) {
        db = open_store(paths[i], OPTIONS);
        scan(db);
        OK(hashkv_close(db));
    }
    return unused;
}

int main(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstacksize(&attributes, STACK_BYTES) == 0);
    CHECK(pthread_create(&thread, &attributes, work, NULL) == 0);
    CHECK(pthread_join(thread, NULL) == 0);
    return pthread_attr_destroy(&attributes);
}
