// A required pointer that is NULL gives an error that names the argument, and nothing changes.
// The outputs that the header calls optional can be left out.

#include "check.h"

#define REFUSES(name, call) FAILS(HASHKV_INVALID_ARGUMENT, "`" name "`", call)
#define K "k", 1
#define V "v", 1
#define MISSING NULL, 1

static const uint64_t TTL = HASHKV_FOREVER;
static hashkv_db *handle;
static hashkv_cursor *cursor;
static hashkv_reader *reader;
static hashkv_writer *writer;
static const hashkv_bytes *value;
static hashkv_key_metadata metadata;
static uint64_t number;
static size_t len;
static bool flag;
static char buffer[8];

// The functions that take a key, where either the handle or the key is NULL.
static void keyed_calls(hashkv_db *db, const char *key, const char *name) {
#define REFUSED(call) FAILS(HASHKV_INVALID_ARGUMENT, name, call)
    REFUSED(hashkv_get_into(db, key, 1, buffer, sizeof buffer, &len));
    REFUSED(hashkv_get(db, key, 1, &value));
    REFUSED(hashkv_get_pinned(db, key, 1, &value));
    REFUSED(hashkv_get_many(db, &(hashkv_lookup){.key = key, .key_len = 1}, 1));
    REFUSED(hashkv_contains(db, key, 1));
    REFUSED(hashkv_metadata(db, key, 1, &metadata));
    REFUSED(hashkv_ttl(db, key, 1, &number));
    REFUSED(hashkv_open_value(db, key, 1, &reader, NULL));
    REFUSED(hashkv_put(db, key, 1, V));
    REFUSED(hashkv_put_with_ttl(db, key, 1, V, TTL));
    REFUSED(hashkv_delete(db, key, 1));
    REFUSED(hashkv_set_ttl(db, key, 1, TTL));
    REFUSED(hashkv_put_if_absent(db, key, 1, V, TTL, &flag));
    REFUSED(hashkv_compare_and_swap(db, key, 1, NULL, NULL, TTL, &flag));
    REFUSED(hashkv_take(db, key, 1, &value));
    REFUSED(hashkv_increment(db, key, 1, 1, TTL, NULL));
    REFUSED(hashkv_increment_keep_ttl(db, key, 1, 1, TTL, NULL));
    REFUSED(hashkv_create_value(db, key, 1, TTL, &writer));
}

static void null_handles_are_refused(void) {
    const hashkv_description *description;
    const hashkv_name_list *list;
    const hashkv_stats_report *stats;
    REFUSES("db", hashkv_shutdown(NULL));
    REFUSES("db", hashkv_describe(NULL, &description));
    REFUSES("db", hashkv_count(NULL, &number));
    REFUSES("db", hashkv_get_record(NULL, 1, &value));
    REFUSES("db", hashkv_insert_record(NULL, V, TTL, &number));
    REFUSES("db", hashkv_update_record(NULL, 1, V, TTL));
    REFUSES("db", hashkv_delete_record(NULL, 1));
    REFUSES("db", hashkv_namespace(NULL, "n", &handle));
    REFUSES("db", hashkv_namespaces(NULL, &list));
    REFUSES("db", hashkv_drop_namespace(NULL, "n"));
    REFUSES("db", hashkv_clear(NULL));
    REFUSES("db", hashkv_snapshot(NULL, &handle));
    REFUSES("db", hashkv_transaction(NULL, &handle));
    REFUSES("db", hashkv_commit(NULL));
    REFUSES("db", hashkv_rollback(NULL));
    REFUSES("db", hashkv_is_finished(NULL, &flag));
    REFUSES("db", hashkv_scan(NULL, 0, NULL, NULL, NULL, &cursor));
    REFUSES("db", hashkv_count_range(NULL, 0, NULL, NULL, NULL, &number));
    REFUSES("db", hashkv_delete_range(NULL, 0, NULL, NULL, NULL, &number));
    REFUSES("db", hashkv_save_options(NULL));
    REFUSES("db", hashkv_sync(NULL));
    REFUSES("db", hashkv_compact(NULL));
    REFUSES("db", hashkv_compact_with_progress(NULL, NULL, NULL));
    REFUSES("db", hashkv_pause_compaction(NULL));
    REFUSES("db", hashkv_resume_compaction(NULL));
    REFUSES("db", hashkv_backup(NULL, "copy", NULL, NULL, NULL));
    REFUSES("db", hashkv_stats(NULL, &stats));
    OK(hashkv_close(NULL));
    hashkv_free(NULL);
}

static void null_inputs_are_refused(hashkv_db *db) {
    const hashkv_bytes missing = {MISSING};
    const hashkv_verify_report *verified;
    const hashkv_repair_report *repaired;
    REFUSES("path", hashkv_open(NULL, NULL, &handle));
    REFUSES("path", hashkv_open_with_progress(NULL, NULL, NULL, NULL, &handle));
    REFUSES("path", hashkv_configure(NULL, "", NULL));
    REFUSES("options", hashkv_configure("store", NULL, NULL));
    REFUSES("path", hashkv_backup(db, NULL, NULL, NULL, NULL));
    REFUSES("path", hashkv_force_backup(db, NULL, NULL, NULL, NULL));
    REFUSES("path", hashkv_verify(NULL, NULL, NULL, &verified));
    REFUSES("path", hashkv_repair(NULL, "new", NULL, NULL, &repaired));
    REFUSES("destination", hashkv_repair("store", NULL, NULL, NULL, &repaired));
    const hashkv_secret secret = {.passphrase = "unused"};
    REFUSES("path", hashkv_open_with_secret(NULL, NULL, &secret, NULL, NULL, &handle));
    REFUSES("path", hashkv_verify_with_secret(NULL, &secret, NULL, NULL, &verified));
    REFUSES("path", hashkv_repair_with_secret(NULL, "new", &secret, NULL, NULL, &repaired));
    REFUSES("destination", hashkv_repair_with_secret("store", NULL, &secret, NULL, NULL, &repaired));
    REFUSES("path", hashkv_rekey(NULL, &secret, &secret));
    REFUSES("old_secret", hashkv_rekey("store", NULL, &secret));
    REFUSES("new_secret", hashkv_rekey("store", &secret, NULL));
    REFUSES("path", hashkv_reencrypt(NULL, "new", NULL, &secret, NULL, NULL, NULL));
    REFUSES("destination", hashkv_reencrypt("store", NULL, NULL, &secret, NULL, NULL, NULL));
    REFUSES("value", hashkv_put(db, K, MISSING));
    REFUSES("value", hashkv_put_with_ttl(db, K, MISSING, TTL));
    REFUSES("value", hashkv_put_if_absent(db, K, MISSING, TTL, &flag));
    REFUSES("value", hashkv_insert_record(db, MISSING, TTL, &number));
    REFUSES("value", hashkv_update_record(db, 1, MISSING, TTL));
    REFUSES("expected", hashkv_compare_and_swap(db, K, &missing, NULL, TTL, &flag));
    REFUSES("desired", hashkv_compare_and_swap(db, K, NULL, &missing, TTL, &flag));
    REFUSES("name", hashkv_namespace(db, NULL, &handle));
    REFUSES("name", hashkv_drop_namespace(db, NULL));
    REFUSES("lookups", hashkv_get_many(db, MISSING));
    REFUSES("prefix", hashkv_scan(db, 0, &missing, NULL, NULL, &cursor));
    REFUSES("start", hashkv_scan(db, 0, NULL, &missing, NULL, &cursor));
    REFUSES("end", hashkv_scan(db, 0, NULL, NULL, &missing, &cursor));
    REFUSES("prefix", hashkv_count_range(db, 0, &missing, NULL, NULL, &number));
    REFUSES("prefix", hashkv_delete_range(db, 0, &missing, NULL, NULL, &number));
}

static void null_outputs_are_refused(hashkv_db *db) {
    REFUSES("db", hashkv_open("new", NULL, NULL));
    REFUSES("description", hashkv_describe(db, NULL));
    REFUSES("buffer", hashkv_get_into(db, K, MISSING, &len));
    REFUSES("buffer", hashkv_get_many(db, &(hashkv_lookup){.capacity = 1}, 1));
    REFUSES("value_len", hashkv_get_into(db, K, buffer, sizeof buffer, NULL));
    REFUSES("value", hashkv_get(db, K, NULL));
    REFUSES("value", hashkv_get_pinned(db, K, NULL));
    REFUSES("value", hashkv_get_record(db, 1, NULL));
    REFUSES("count", hashkv_count(db, NULL));
    REFUSES("count", hashkv_count_range(db, 0, NULL, NULL, NULL, NULL));
    REFUSES("metadata", hashkv_metadata(db, K, NULL));
    REFUSES("ttl_ms", hashkv_ttl(db, K, NULL));
    REFUSES("key", hashkv_record_key(1, NULL));
    REFUSES("handle", hashkv_namespace(db, "new", NULL));
    REFUSES("list", hashkv_namespaces(db, NULL));
    REFUSES("snapshot", hashkv_snapshot(db, NULL));
    REFUSES("transaction", hashkv_transaction(db, NULL));
    REFUSES("is_finished", hashkv_is_finished(db, NULL));
    REFUSES("cursor", hashkv_scan(db, 0, NULL, NULL, NULL, NULL));
    REFUSES("writer", hashkv_create_value(db, K, TTL, NULL));
    REFUSES("reader", hashkv_open_value(db, K, NULL, NULL));
    REFUSES("report", hashkv_stats(db, NULL));
    REFUSES("report", hashkv_verify("store", NULL, NULL, NULL));
}

static void batches(hashkv_db *db) {
    hashkv_batch *batch;
    OK(hashkv_batch_new(&batch));
    REFUSES("batch", hashkv_batch_new(NULL));
    REFUSES("batch", hashkv_batch_put(NULL, K, V));
    REFUSES("batch", hashkv_batch_put_with_ttl(NULL, K, V, TTL));
    REFUSES("batch", hashkv_batch_put_until(NULL, K, V, TTL));
    REFUSES("key", hashkv_batch_put_until(batch, MISSING, V, TTL));
    REFUSES("value", hashkv_batch_put_until(batch, K, MISSING, TTL));
    REFUSES("batch", hashkv_batch_delete(NULL, K));
    REFUSES("batch", hashkv_batch_select_namespace(NULL, "n"));
    REFUSES("batch", hashkv_batch_len(NULL, &len));
    REFUSES("batch", hashkv_batch_clear(NULL));
    REFUSES("batch", hashkv_write(db, NULL));
    REFUSES("db", hashkv_write(NULL, batch));
    REFUSES("key", hashkv_batch_put(batch, MISSING, V));
    REFUSES("key", hashkv_batch_put_with_ttl(batch, MISSING, V, TTL));
    REFUSES("key", hashkv_batch_delete(batch, MISSING));
    REFUSES("value", hashkv_batch_put(batch, K, MISSING));
    REFUSES("value", hashkv_batch_put_with_ttl(batch, K, MISSING, TTL));
    REFUSES("name", hashkv_batch_select_namespace(batch, NULL));
    REFUSES("len", hashkv_batch_len(batch, NULL));
    hashkv_free(batch);
}

static void cursors_and_streams(hashkv_db *db) {
    hashkv_entry entry;
    OK(hashkv_scan(db, 0, NULL, NULL, NULL, &cursor));
    REFUSES("cursor", hashkv_cursor_next(NULL, &entry));
    REFUSES("entry", hashkv_cursor_next(cursor, NULL));
    size_t count;
    REFUSES("cursor", hashkv_cursor_next_many(NULL, &entry, 1, &count));
    REFUSES("entries", hashkv_cursor_next_many(cursor, NULL, 1, &count));
    REFUSES("count", hashkv_cursor_next_many(cursor, &entry, 1, NULL));
    OK(hashkv_cursor_next(cursor, &entry));
    hashkv_free(cursor);

    OK(hashkv_create_value(db, K, TTL, &writer));
    REFUSES("writer", hashkv_writer_append(NULL, V));
    REFUSES("writer", hashkv_writer_expire_at(NULL, TTL));
    REFUSES("writer", hashkv_writer_commit(NULL));
    REFUSES("data", hashkv_writer_append(writer, MISSING));
    hashkv_free(writer);

    OK(hashkv_open_value(db, K, &reader, NULL));
    REFUSES("reader", hashkv_reader_read_at(NULL, 0, buffer, sizeof buffer, &len));
    REFUSES("buffer", hashkv_reader_read_at(reader, 0, MISSING, &len));
    REFUSES("len", hashkv_reader_read_at(reader, 0, buffer, sizeof buffer, NULL));
    hashkv_free(reader);
}

static void feeds(hashkv_db *db) {
    hashkv_bookmark_text start;
    hashkv_feed *feed;
    hashkv_feed_commit commit;
    OK(hashkv_bookmark(db, &start));
    REFUSES("db", hashkv_bookmark(NULL, &start));
    REFUSES("bookmark", hashkv_bookmark(db, NULL));
    REFUSES("db", hashkv_changes(NULL, start.text, 0, NULL, NULL, &feed));
    REFUSES("after", hashkv_changes(db, NULL, 0, NULL, NULL, &feed));
    REFUSES("prefix", hashkv_changes(db, start.text, 0, NULL, &(hashkv_bytes){MISSING}, &feed));
    REFUSES("feed", hashkv_changes(db, start.text, 0, NULL, NULL, NULL));

    OK(hashkv_changes(db, start.text, HASHKV_CHANGES_UNSYNCED, NULL, NULL, &feed));
    OK(hashkv_put(db, K, V));
    REFUSES("feed", hashkv_feed_next(NULL, 0, &commit));
    REFUSES("commit", hashkv_feed_next(feed, 0, NULL));
    OK(hashkv_feed_next(feed, 0, &commit));
    REFUSES("feed", hashkv_feed_open_value(NULL, 0, &reader));
    REFUSES("reader", hashkv_feed_open_value(feed, 0, NULL));
    REFUSES("feed", hashkv_feed_bookmark(NULL, &start));
    REFUSES("bookmark", hashkv_feed_bookmark(feed, NULL));
    REFUSES("feed", hashkv_feed_interrupt(NULL));
    hashkv_free(feed);
}

static void null_with_length_0_is_empty(hashkv_db *db) {
    OK(hashkv_put(db, NULL, 0, NULL, 0));
    CHECK(holds(db, "", ""));
    len = 99;
    OK(hashkv_get_into(db, NULL, 0, NULL, 0, &len));
    CHECK(len == 0);
    hashkv_lookup lookup = {.status = -1};
    OK(hashkv_get_many(db, &lookup, 1));
    CHECK(lookup.status == HASHKV_OK);
    OK(hashkv_get_many(db, NULL, 0));
    OK(hashkv_delete(db, NULL, 0));
}

static void optional_outputs_may_be_null(void) {
    hashkv_db *db = open_store("unwanted", NULL);
    OK(hashkv_put_if_absent(db, K, V, TTL, NULL));
    OK(hashkv_put_if_absent(db, K, TEXT("too late"), TTL, NULL));
    OK(hashkv_compare_and_swap(db, K, &(hashkv_bytes){V}, &(hashkv_bytes){"1", 1}, TTL, NULL));
    OK(hashkv_increment(db, K, 1, TTL, NULL));
    CHECK(holds(db, "k", "2"));
    OK(hashkv_open_value(db, K, &reader, NULL));
    hashkv_free(reader);
    OK(hashkv_take(db, K, NULL));
    GIVES(HASHKV_NOT_FOUND, hashkv_take(db, K, NULL));
    OK(hashkv_increment_keep_ttl(db, K, 1, TTL, NULL));
    OK(hashkv_delete_range(db, 0, NULL, NULL, NULL, NULL));
    OK(hashkv_insert_record(db, V, TTL, NULL));
    OK(hashkv_backup(db, "backup", NULL, NULL, NULL));
    OK(hashkv_close(db));

    OK(hashkv_repair("backup", "repaired", NULL, NULL, NULL));
    db = open_store("repaired", "create=false");
    CHECK(count_keys(db) == 1);
    OK(hashkv_close(db));
}

int main(void) {
    hashkv_db *db = open_store("store", NULL);
    OK(hashkv_put(db, K, V));
    keyed_calls(NULL, "k", "`db`");
    keyed_calls(db, NULL, "`key`");
    null_handles_are_refused();
    null_inputs_are_refused(db);
    null_outputs_are_refused(db);
    batches(db);
    cursors_and_streams(db);
    feeds(db);
    null_with_length_0_is_empty(db);
    optional_outputs_may_be_null();

    CHECK(count_keys(db) == 1 && holds(db, "k", "v"));
    GIVES(HASHKV_NOT_FOUND, hashkv_drop_namespace(db, "new"));
    GIVES(HASHKV_NO_STORE, hashkv_open("new", "create=false", &handle));
    OK(hashkv_close(db));
    return 0;
}
