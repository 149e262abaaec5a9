// The structs that the library fills, for an intact store and for a damaged one.

#include "check.h"

static bool cancel(void *calls, uint64_t done_bytes, uint64_t total_bytes) {
    CHECK(done_bytes <= total_bytes);
    ++*(int *)calls;
    return false;
}

static void versions(void) {
    char version[32];
    snprintf(version, sizeof version, "%d.%d.%d", HASHKV_VERSION_MAJOR, HASHKV_VERSION_MINOR,
             HASHKV_VERSION_PATCH);
    CHECK(strcmp(hashkv_version(), version) == 0 && hashkv_abi_version() == HASHKV_ABI_VERSION);
    CHECK(strcmp(hashkv_status_name(HASHKV_LOCKED), "HASHKV_LOCKED") == 0);
    CHECK(strcmp(hashkv_status_name(-1), "unknown") == 0);
}

// Returns the statistics of a closed store whose last value for "victim" is "DAMAGE ME".
static const hashkv_stats_report *build_store(void) {
    static const char blob[100000];
    hashkv_db *db = open_store("store", "auto_compact=false,blob_threshold=64KiB");
    hashkv_db *snapshot;
    const hashkv_stats_report *stats;
    OK(hashkv_put(db, TEXT("victim"), TEXT("older")));
    OK(hashkv_put(db, TEXT("victim"), TEXT("DAMAGE ME")));
    OK(hashkv_put(db, TEXT("blob"), blob, sizeof blob));
    OK(hashkv_snapshot(db, &snapshot));
    OK(hashkv_stats(db, &stats));
    OK(hashkv_close(snapshot));

    int calls = 0;
    const hashkv_backup_report *backup;
    GIVES(HASHKV_CANCELLED, hashkv_backup(db, "copy", cancel, &calls, &backup));
    CHECK(calls == 1);
    OK(hashkv_backup(db, "copy", NULL, NULL, &backup));
    CHECK(backup->copied_bytes + backup->linked_bytes + backup->kept_bytes >= sizeof blob);
    hashkv_free(backup);
    OK(hashkv_close(db));

    CHECK(stats->keys == 2 && stats->snapshots == 1 && stats->background_error == NULL);
    CHECK(stats->blobs == 1 && stats->blob_bytes >= sizeof blob && stats->dead_bytes > 0);
    CHECK(stats->segment_count == 1 && stats->segments[0]->live_bytes < stats->segments[0]->bytes);
    return stats;
}

static void damage(const char *segment) {
    char path[256], start[8192];
    snprintf(path, sizeof path, "store/%s", segment);
    FILE *file = fopen(path, "r+b");
    CHECK(file != NULL);
    const char *value = memmem(start, fread(start, 1, sizeof start, file), TEXT("DAMAGE ME"));
    CHECK(value != NULL && fseek(file, value - start, SEEK_SET) == 0);
    CHECK(fputc('d', file) != EOF && fclose(file) == 0);
}

static void damage_is_reported(const char *segment) {
    const hashkv_bytes *value;
    hashkv_db *db = NULL;
    hashkv_status status = hashkv_open("store", "read_only=true", &db);
    FAILS(HASHKV_CORRUPTION, segment, db == NULL ? status : hashkv_get(db, TEXT("victim"), &value));
    OK(hashkv_close(db));

    const hashkv_verify_report *verified;
    OK(hashkv_verify("store", NULL, NULL, &verified));
    CHECK(verified->damage_count == 1 && strcmp(verified->damage[0]->file, segment) == 0);
    CHECK(verified->damage[0]->offset > 0 && *verified->damage[0]->problem != '\0');
    hashkv_free(verified);

    const hashkv_repair_report *repaired;
    OK(hashkv_repair("store", "repaired", NULL, NULL, &repaired));
    CHECK(repaired->keys == 2 && repaired->lost_bytes > 0 && repaired->damage_count == 1);
    CHECK(repaired->suspect_key_count == 1 && equals(repaired->suspect_keys[0]->key, "victim"));
    CHECK(strcmp(repaired->suspect_keys[0]->namespace_name, "") == 0);
    hashkv_free(repaired);
}

static void only_force_replaces_a_newer_copy(void) {
    hashkv_db *db = open_store("original", NULL);
    OK(hashkv_backup(db, "newer", NULL, NULL, NULL));
    hashkv_db *copy = open_store("newer", NULL);
    OK(hashkv_put(copy, TEXT("key"), TEXT("only here")));
    OK(hashkv_close(copy));
    CHECK(hashkv_backup(db, "newer", NULL, NULL, NULL) != HASHKV_OK);
    OK(hashkv_force_backup(db, "newer", NULL, NULL, NULL));
    OK(hashkv_close(db));

    const hashkv_verify_report *verified;
    OK(hashkv_verify("newer", NULL, NULL, &verified));
    CHECK(verified->damage_count == 0 && verified->torn_tail == NULL && verified->torn_bytes == 0);
    hashkv_free(verified);
    copy = open_store("newer", NULL);
    CHECK(count_keys(copy) == 0);
    OK(hashkv_close(copy));
}

static void a_cache_counts_its_reads_and_evictions(void) {
    static const char value[1000];
    hashkv_db *db = open_store("cache", "max_size=1MiB");
    for (int key = 0; key < 2000; key++) {
        OK(hashkv_put(db, &key, sizeof key, value, sizeof value));
    }
    int oldest = 0, newest = 1999;
    GIVES(HASHKV_NOT_FOUND, hashkv_contains(db, &oldest, sizeof oldest));
    OK(hashkv_contains(db, &newest, sizeof newest));
    const hashkv_stats_report *stats;
    OK(hashkv_stats(db, &stats));
    CHECK(stats->hits == 1 && stats->misses == 1 && stats->evictions > 800);
    const hashkv_totals *totals = stats->totals;
    CHECK(totals->hits == 1 && totals->misses == 1 && totals->evictions == stats->evictions);
    CHECK(totals->background_error == NULL && totals->background_error_at_ms == 0);
    hashkv_free(stats);
    OK(hashkv_close(db));
}

static void compression_shows_in_the_ratio(void) {
    static const char value[1000];
    hashkv_db *db = open_store("compressed", "compression=zstd");
    OK(hashkv_put(db, "key", 3, value, sizeof value));
    const hashkv_stats_report *stats;
    OK(hashkv_stats(db, &stats));
    CHECK(stats->compression_ratio > 10 && stats->live_bytes < 100);
    hashkv_free(stats);
    OK(hashkv_close(db));
}

static void configure_reports_all_the_saved_options(void) {
    hashkv_db *db = open_store("configured", "ordered=true");
    hashkv_db *snapshot;
    OK(hashkv_save_options(db));
    OK(hashkv_snapshot(db, &snapshot));
    CHECK(hashkv_save_options(snapshot) != HASHKV_OK);
    OK(hashkv_close(snapshot));

    const hashkv_configuration *saved = NULL;
    FAILS(HASHKV_INVALID_OPTION, "colour", hashkv_configure("configured", "colour=red", &saved));
    GIVES(HASHKV_NO_STORE, hashkv_configure("missing", "create=false", &saved));
    CHECK(saved == NULL);
    OK(hashkv_configure("configured", "sync=never", &saved));
    OK(hashkv_close(db));
    CHECK(strstr(saved->options, "ordered=true") && strstr(saved->options, "sync=never"));
    OK(hashkv_close(open_store("configured", saved->options)));
    hashkv_free(saved);
}

int main(void) {
    versions();
    configure_reports_all_the_saved_options();
    only_force_replaces_a_newer_copy();
    a_cache_counts_its_reads_and_evictions();
    compression_shows_in_the_ratio();
    const hashkv_stats_report *stats = build_store();
    damage(stats->segments[0]->file);
    damage_is_reported(stats->segments[0]->file);
    hashkv_free(stats);
    return 0;
}
