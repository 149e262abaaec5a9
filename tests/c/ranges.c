// Counting and deleting ranges, and the conflicts that a range causes.

#include "check.h"

static const hashkv_bytes B = {"b", 1}, D = {"d", 1};

static uint64_t count_b_to_d(hashkv_db *db, uint32_t flags) {
    uint64_t count;
    OK(hashkv_count_range(db, flags, NULL, &B, &D, &count));
    return count;
}

static void bounds_follow_the_scan_flags(hashkv_db *db) {
    uint64_t deleted;
    hashkv_db *before;
    CHECK(count_b_to_d(db, 0) == 2 && count_b_to_d(db, HASHKV_SCAN_INCLUDE_END) == 3);
    FAILS(HASHKV_INVALID_ARGUMENT, "flag", hashkv_delete_range(db, 1 << 20, NULL, &B, &D, NULL));
    OK(hashkv_snapshot(db, &before));
    CHECK(hashkv_delete_range(before, 0, NULL, &B, &D, NULL) != HASHKV_OK);
    OK(hashkv_delete_range(db, HASHKV_SCAN_EXCLUDE_START, NULL, &B, &D, &deleted));
    CHECK(deleted == 1 && count_keys(db) == 4 && count_b_to_d(before, 0) == 2);
    GIVES(HASHKV_NOT_FOUND, hashkv_contains(db, TEXT("c")));
    OK(hashkv_close(before));
}

// Returns the status of a transaction that counts the range while another commit adds a key.
static hashkv_status commit_after_put(hashkv_db *db, const char *key) {
    hashkv_db *transaction;
    OK(hashkv_transaction(db, &transaction));
    uint64_t count = count_b_to_d(transaction, 0);
    OK(hashkv_put(transaction, TEXT("total"), &count, sizeof count));
    OK(hashkv_put(db, TEXT(key), NULL, 0));
    hashkv_status status = hashkv_commit(transaction);
    OK(hashkv_close(transaction));
    return status;
}

static void only_a_key_inside_the_range_conflicts(hashkv_db *db) {
    OK(commit_after_put(db, "outside"));
    GIVES(HASHKV_CONFLICT, commit_after_put(db, "between"));
    const hashkv_stats_report *stats;
    OK(hashkv_stats(db, &stats));
    CHECK(stats->totals->conflicts == 1);
    hashkv_free(stats);
}

int main(void) {
    const char *options[] = {"ordered=false", "ordered=true"};
    for (int i = 0; i < 2; i++) {
        hashkv_db *db = open_store(options[i], options[i]);
        for (char key = 'a'; key <= 'e'; key++) {
            OK(hashkv_put(db, &key, 1, NULL, 0));
        }
        bounds_follow_the_scan_flags(db);
        only_a_key_inside_the_range_conflicts(db);
        OK(hashkv_close(db));
    }
    return 0;
}
