// The change feed: what it returns, how a wait ends, and how it reports lost changes.

#include <pthread.h>
#include <unistd.h>

#include "check.h"

static hashkv_feed_commit commit;

static hashkv_bookmark_text bookmark_of(hashkv_db *db) {
    hashkv_bookmark_text bookmark;
    OK(hashkv_bookmark(db, &bookmark));
    return bookmark;
}

static bool same(hashkv_bookmark_text one, hashkv_bookmark_text other) {
    return strcmp(one.text, other.text) == 0;
}

static hashkv_feed *open_unsynced(hashkv_db *db, hashkv_bookmark_text after) {
    hashkv_feed *feed;
    OK(hashkv_changes(db, after.text, HASHKV_CHANGES_UNSYNCED, NULL, NULL, &feed));
    return feed;
}

static bool is_change(size_t index, uint32_t kind, const char *namespace_name, const char *key,
                      const char *value) {
    const hashkv_change *change = &commit.changes[index];
    return change->kind == kind && equals(change->namespace_name, namespace_name) &&
           equals(change->key, key) && equals(change->value, value) &&
           change->size == strlen(value) && !change->is_large;
}

static bool next_is(hashkv_feed *feed, uint32_t kind, const char *namespace_name, const char *key,
                    const char *value) {
    return hashkv_feed_next(feed, 0, &commit) == HASHKV_OK && commit.count == 1 &&
           is_change(0, kind, namespace_name, key, value);
}

static void commits_come_whole_and_in_order(void) {
    hashkv_db *db = open_store("order", NULL);
    hashkv_feed *feed = open_unsynced(db, bookmark_of(db));
    hashkv_batch *batch;
    hashkv_key_metadata metadata;
    hashkv_db *other;
    OK(hashkv_batch_new(&batch));
    OK(hashkv_batch_put(batch, TEXT("a"), TEXT("1")));
    OK(hashkv_batch_put_with_ttl(batch, TEXT("b"), TEXT("2"), 3600000));
    OK(hashkv_write(db, batch));
    hashkv_free(batch);
    hashkv_bookmark_text after_batch = bookmark_of(db);
    OK(hashkv_metadata(db, TEXT("b"), &metadata));
    OK(hashkv_delete(db, TEXT("a")));
    OK(hashkv_namespace(db, "other", &other));
    OK(hashkv_put(other, TEXT("c"), TEXT("3")));
    OK(hashkv_clear(other));
    OK(hashkv_drop_namespace(db, "other"));
    OK(hashkv_close(other));

    OK(hashkv_feed_next(feed, 0, &commit));
    CHECK(commit.count == 2 && same(commit.bookmark, after_batch));
    CHECK(is_change(0, HASHKV_CHANGE_PUT, "", "a", "1"));
    CHECK(is_change(1, HASHKV_CHANGE_PUT, "", "b", "2"));
    CHECK(commit.changes[0].expires_at_ms == HASHKV_FOREVER);
    CHECK(commit.changes[1].expires_at_ms == metadata.expires_at_ms);
    hashkv_free(feed);

    feed = open_unsynced(db, commit.bookmark);
    CHECK(next_is(feed, HASHKV_CHANGE_DELETE, "", "a", ""));
    CHECK(next_is(feed, HASHKV_CHANGE_PUT, "other", "c", "3"));
    CHECK(next_is(feed, HASHKV_CHANGE_CLEAR, "other", "", ""));
    CHECK(next_is(feed, HASHKV_CHANGE_DROP, "other", "", ""));
    GIVES(HASHKV_NOT_FOUND, hashkv_feed_next(feed, 10, &commit));

    OK(hashkv_close(db));
    GIVES(HASHKV_CLOSED, hashkv_feed_next(feed, 0, &commit));
    hashkv_free(feed);
}

static void a_filtered_feed_follows_a_snapshot_once_synced(void) {
    hashkv_db *db = open_store("filter", "sync=never");
    hashkv_db *other, *snapshot;
    hashkv_feed *feed;
    hashkv_bookmark_text passed;
    OK(hashkv_namespace(db, "other", &other));
    OK(hashkv_put(other, TEXT("a0"), TEXT("in the snapshot")));
    OK(hashkv_snapshot(db, &snapshot));
    OK(hashkv_put(other, TEXT("a1"), TEXT("selected")));
    OK(hashkv_put(other, TEXT("b"), TEXT("another prefix")));
    OK(hashkv_put(db, TEXT("a2"), TEXT("another namespace")));

    hashkv_bookmark_text start = bookmark_of(snapshot);
    OK(hashkv_changes(db, start.text, 0, "other", &(hashkv_bytes){TEXT("a")}, &feed));
    GIVES(HASHKV_NOT_FOUND, hashkv_feed_next(feed, 0, &commit));
    OK(hashkv_sync(db));
    CHECK(next_is(feed, HASHKV_CHANGE_PUT, "other", "a1", "selected"));
    GIVES(HASHKV_NOT_FOUND, hashkv_feed_next(feed, 0, &commit));
    OK(hashkv_feed_bookmark(feed, &passed));
    CHECK(same(passed, bookmark_of(db)));

    hashkv_free(feed);
    OK(hashkv_close(snapshot));
    OK(hashkv_close(other));
    OK(hashkv_close(db));
}

static void a_large_value_is_a_stream_that_outlives_the_feed(void) {
    static char large[(4 << 20) + 1];
    memcpy(large + sizeof large - 3, "end", 3);
    hashkv_db *db = open_store("large", NULL);
    hashkv_feed *feed = open_unsynced(db, bookmark_of(db));
    hashkv_reader *reader, *refused;
    OK(hashkv_put(db, TEXT("film"), large, sizeof large));
    OK(hashkv_delete(db, TEXT("film")));

    FAILS(HASHKV_INVALID_ARGUMENT, "no change 0", hashkv_feed_open_value(feed, 0, &refused));
    OK(hashkv_feed_next(feed, 0, &commit));
    const hashkv_change *change = commit.changes;
    CHECK(change->is_large && change->value.len == 0 && change->size == sizeof large);
    OK(hashkv_feed_open_value(feed, 0, &reader));
    FAILS(HASHKV_INVALID_ARGUMENT, "no change 1", hashkv_feed_open_value(feed, 1, &refused));
    CHECK(next_is(feed, HASHKV_CHANGE_DELETE, "", "film", ""));
    FAILS(HASHKV_INVALID_ARGUMENT, "only a put", hashkv_feed_open_value(feed, 0, &refused));
    hashkv_free(feed);
    OK(hashkv_compact(db));

    char tail[8];
    size_t len;
    OK(hashkv_reader_read_at(reader, sizeof large - 3, tail, sizeof tail, &len));
    CHECK(equals((hashkv_bytes){tail, len}, "end"));
    hashkv_free(reader);
    OK(hashkv_close(db));
}

typedef struct {
    pthread_t thread;
    hashkv_feed *feed;
    hashkv_status status;
} consumer;

static void *wait_for_commit(void *argument) {
    consumer *self = argument;
    self->status = hashkv_feed_next(self->feed, HASHKV_FOREVER, &commit);
    return NULL;
}

static void start_waiting(consumer *self) {
    CHECK(pthread_create(&self->thread, NULL, wait_for_commit, self) == 0);
    // This makes it likely that the thread is asleep. The result is the same if it is not.
    usleep(20000);
}

static hashkv_status finish_waiting(consumer *self) {
    CHECK(pthread_join(self->thread, NULL) == 0);
    return self->status;
}

static void another_thread_ends_a_wait(void) {
    hashkv_db *db = open_store("wait", NULL);
    consumer waiter = {.feed = open_unsynced(db, bookmark_of(db))};

    start_waiting(&waiter);
    OK(hashkv_feed_interrupt(waiter.feed));
    GIVES(HASHKV_CANCELLED, finish_waiting(&waiter));

    OK(hashkv_feed_interrupt(waiter.feed));
    FAILS(HASHKV_CANCELLED, "interrupted", hashkv_feed_next(waiter.feed, HASHKV_FOREVER, &commit));

    start_waiting(&waiter);
    OK(hashkv_put(db, TEXT("a"), TEXT("1")));
    OK(finish_waiting(&waiter));
    CHECK(is_change(0, HASHKV_CHANGE_PUT, "", "a", "1"));

    start_waiting(&waiter);
    OK(hashkv_close(db));
    GIVES(HASHKV_CLOSED, finish_waiting(&waiter));
    OK(hashkv_feed_interrupt(waiter.feed));
    hashkv_free(waiter.feed);
}

// Returns the bytes that the store then keeps for the feed.
static uint64_t overwrite_and_compact(hashkv_db *db, int times) {
    static const char value[500];
    const hashkv_stats_report *stats;
    for (int i = 0; i < times; i++) {
        OK(hashkv_put(db, TEXT("key"), value, sizeof value));
    }
    OK(hashkv_compact(db));
    OK(hashkv_stats(db, &stats));
    uint64_t change_bytes = stats->change_bytes;
    hashkv_free(stats);
    return change_bytes;
}

// Counts the commits that are ready, and checks the status that follows them.
static int count_commits(hashkv_feed *feed, hashkv_status last) {
    int count = 0;
    hashkv_status status;
    while ((status = hashkv_feed_next(feed, 0, &commit)) == HASHKV_OK) {
        count++;
    }
    CHECK(status == last);
    return count;
}

static void compaction_loses_changes_unless_they_are_kept(void) {
    hashkv_db *db = open_store("lost", "segment_size=4KiB,auto_compact=false");
    hashkv_bookmark_text start = bookmark_of(db);
    hashkv_feed *feed = open_unsynced(db, start);
    CHECK(overwrite_and_compact(db, 30) == 0);
    CHECK(count_commits(feed, HASHKV_CHANGES_LOST) < 30);
    FAILS(HASHKV_CHANGES_LOST, "take a snapshot", hashkv_feed_next(feed, 0, &commit));
    hashkv_free(feed);
    FAILS(HASHKV_CHANGES_LOST, "keep_changes", hashkv_changes(db, start.text, 0, NULL, NULL, &feed));
    OK(hashkv_close(db));

    db = open_store("kept", "segment_size=4KiB,auto_compact=false,keep_changes=1h");
    FAILS(HASHKV_CHANGES_LOST, "another store", hashkv_changes(db, start.text, 0, NULL, NULL, &feed));
    start = bookmark_of(db);
    CHECK(overwrite_and_compact(db, 30) > 0);
    feed = open_unsynced(db, start);
    CHECK(count_commits(feed, HASHKV_NOT_FOUND) == 30);
    hashkv_free(feed);
    OK(hashkv_close(db));

    CHECK(strcmp(hashkv_status_name(HASHKV_CHANGES_LOST), "HASHKV_CHANGES_LOST") == 0);
    CHECK(strcmp(hashkv_status_name(HASHKV_CANCELLED), "HASHKV_CANCELLED") == 0);
}

static void bad_arguments_are_refused(void) {
    hashkv_db *db = open_store("bad", NULL);
    hashkv_bookmark_text start = bookmark_of(db);
    hashkv_db *snapshot, *transaction;
    hashkv_feed *feed = NULL;
    OK(hashkv_snapshot(db, &snapshot));
    OK(hashkv_transaction(db, &transaction));
    FAILS(HASHKV_INVALID_ARGUMENT, "bookmark", hashkv_changes(db, "today", 0, NULL, NULL, &feed));
    FAILS(HASHKV_INVALID_ARGUMENT, "flags", hashkv_changes(db, start.text, 2, NULL, NULL, &feed));
    GIVES(HASHKV_INVALID_ARGUMENT, hashkv_changes(db, start.text, 0, "\xff", NULL, &feed));
    GIVES(HASHKV_INVALID_ARGUMENT, hashkv_changes(snapshot, start.text, 0, NULL, NULL, &feed));
    FAILS(HASHKV_INVALID_ARGUMENT, "a store or a snapshot", hashkv_bookmark(transaction, &start));
    CHECK(feed == NULL);
    OK(hashkv_close(transaction));
    OK(hashkv_close(snapshot));
    OK(hashkv_close(db));
}

int main(void) {
    commits_come_whole_and_in_order();
    a_filtered_feed_follows_a_snapshot_once_synced();
    a_large_value_is_a_stream_that_outlives_the_feed();
    another_thread_ends_a_wait();
    compaction_loses_changes_unless_they_are_kept();
    bad_arguments_are_refused();
    return 0;
}
