// Reads the statistics, and takes compaction into its own hands.

#include "example.h"

static uint64_t disk_bytes(hashkv_db *db) {
    const hashkv_stats_report *stats;
    check(hashkv_stats(db, &stats));
    // The totals cover every process that uses the store.
    if (stats->totals->background_error != NULL) {
        printf("background work failed: %s\n", stats->totals->background_error);
    }
    printf("%" PRIu64 " keys, %s\n", stats->keys,
           stats->dead_bytes > stats->live_bytes ? "mostly garbage" : "mostly live");
    uint64_t bytes = stats->disk_bytes;
    hashkv_free(stats);
    return bytes;
}

static bool count_calls(void *calls, uint64_t done_bytes, uint64_t total_bytes) {
    (void)done_bytes, (void)total_bytes;
    ++*(int *)calls;
    return true;
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, "segment_size=64KiB");

    static const char value[1000] = "the same again";
    check(hashkv_pause_compaction(db));
    for (int i = 0; i < 1000; i++) {
        int key = i % 100;
        check(hashkv_put(db, &key, sizeof key, value, sizeof value));
    }
    uint64_t before = disk_bytes(db);

    int calls = 0;
    check(hashkv_compact_with_progress(db, count_calls, &calls));
    printf("compacted, %s progress reports\n", calls > 0 ? "with" : "without");
    printf("the store has %s\n", disk_bytes(db) < before ? "shrunk" : "not shrunk");

    check(hashkv_resume_compaction(db));
    check(hashkv_close(db));
    return 0;
}

// Output:
// 100 keys, mostly garbage
// compacted, with progress reports
// 100 keys, mostly live
// the store has shrunk
