// A handle that outlives its store, snapshot or transaction returns HASHKV_CLOSED.
// It can still be freed.

#include "check.h"

static void derived_handles_outlive_the_store(void) {
    hashkv_db *db = open_store("children", NULL);
    hashkv_db *users, *snapshot, *transaction;
    hashkv_cursor *cursor;
    hashkv_reader *reader;
    hashkv_writer *writer;
    const hashkv_bytes *pinned;
    OK(hashkv_put(db, TEXT("k"), TEXT("old")));
    OK(hashkv_namespace(db, "users", &users));
    OK(hashkv_snapshot(db, &snapshot));
    OK(hashkv_transaction(db, &transaction));
    OK(hashkv_put(transaction, TEXT("uncommitted"), TEXT("v")));
    OK(hashkv_scan(db, 0, NULL, NULL, NULL, &cursor));
    OK(hashkv_open_value(db, TEXT("k"), &reader, NULL));
    OK(hashkv_create_value(db, TEXT("unfinished"), HASHKV_FOREVER, &writer));
    OK(hashkv_get_pinned(db, TEXT("k"), &pinned));
    OK(hashkv_put(db, TEXT("k"), TEXT("new")));
    OK(hashkv_compact(db));
    OK(hashkv_close(db));

    hashkv_entry entry;
    char buffer[8];
    size_t len;
    GIVES(HASHKV_CLOSED, hashkv_put(users, TEXT("k"), TEXT("v")));
    GIVES(HASHKV_CLOSED, hashkv_contains(snapshot, TEXT("k")));
    GIVES(HASHKV_CLOSED, hashkv_commit(transaction));
    GIVES(HASHKV_CLOSED, hashkv_cursor_next(cursor, &entry));
    GIVES(HASHKV_CLOSED, hashkv_reader_read_at(reader, 0, buffer, sizeof buffer, &len));
    GIVES(HASHKV_CLOSED, hashkv_writer_commit(writer));
    CHECK(equals(*pinned, "old"));

    db = open_store("children", NULL);
    CHECK(count_keys(db) == 1 && holds(db, "k", "new"));
    hashkv_free(pinned);
    hashkv_free(writer);
    hashkv_free(reader);
    hashkv_free(cursor);
    OK(hashkv_close(transaction));
    OK(hashkv_close(snapshot));
    OK(hashkv_close(users));
    CHECK(holds(db, "k", "new"));
    OK(hashkv_close(db));
}

static void shutdown_keeps_the_handle(void) {
    hashkv_db *db = open_store("shutdown", "sync=never");
    hashkv_db *users;
    const hashkv_description *before, *after;
    OK(hashkv_namespace(db, "users", &users));
    OK(hashkv_shutdown(users));
    OK(hashkv_describe(users, &before));
    OK(hashkv_shutdown(db));
    OK(hashkv_shutdown(db));
    GIVES(HASHKV_CLOSED, hashkv_contains(db, TEXT("k")));
    OK(hashkv_describe(db, &after));
    OK(hashkv_close(users));
    OK(hashkv_close(db));

    CHECK(!before->is_closed && after->is_closed);
    CHECK(strcmp(before->namespace_name, "users") == 0 && strcmp(after->namespace_name, "") == 0);
    CHECK(strstr(after->options, "sync=never") != NULL);
    OK(hashkv_close(open_store(after->path, after->options)));
    hashkv_free(before);
    hashkv_free(after);
}

static void finished_transactions_are_closed(hashkv_db *db) {
    hashkv_db *transaction, *users;
    bool is_finished;
    OK(hashkv_transaction(db, &transaction));
    OK(hashkv_namespace(transaction, "users", &users));
    OK(hashkv_close(users));
    OK(hashkv_put(transaction, TEXT("k"), TEXT("committed")));
    CHECK(hashkv_is_finished(transaction, &is_finished) == HASHKV_OK && !is_finished);
    OK(hashkv_commit(transaction));
    CHECK(hashkv_is_finished(transaction, &is_finished) == HASHKV_OK && is_finished);
    GIVES(HASHKV_CLOSED, hashkv_commit(transaction));
    GIVES(HASHKV_CLOSED, hashkv_put(transaction, TEXT("k"), TEXT("late")));
    OK(hashkv_rollback(transaction));
    OK(hashkv_close(transaction));

    OK(hashkv_transaction(db, &transaction));
    OK(hashkv_namespace(transaction, "users", &users));
    OK(hashkv_put(transaction, TEXT("k"), TEXT("abandoned")));
    OK(hashkv_close(transaction));
    GIVES(HASHKV_CLOSED, hashkv_commit(users));
    OK(hashkv_close(users));
    CHECK(holds(db, "k", "committed"));
}

static void a_cursor_outlives_its_snapshot(hashkv_db *db) {
    hashkv_db *snapshot, *users;
    hashkv_cursor *cursor;
    hashkv_entry entry;
    OK(hashkv_snapshot(db, &snapshot));
    OK(hashkv_namespace(snapshot, "users", &users));
    OK(hashkv_scan(snapshot, 0, NULL, NULL, NULL, &cursor));
    OK(hashkv_close(snapshot));
    GIVES(HASHKV_CLOSED, hashkv_contains(users, TEXT("k")));
    OK(hashkv_cursor_next(cursor, &entry));
    CHECK(equals(entry.key, "k"));
    hashkv_free(cursor);
    OK(hashkv_close(users));
}

static void committed_writers_are_closed(hashkv_db *db) {
    hashkv_writer *writer;
    OK(hashkv_create_value(db, TEXT("k"), HASHKV_FOREVER, &writer));
    OK(hashkv_writer_append(writer, TEXT("streamed")));
    OK(hashkv_writer_commit(writer));
    GIVES(HASHKV_CLOSED, hashkv_writer_append(writer, TEXT("late")));
    GIVES(HASHKV_CLOSED, hashkv_writer_commit(writer));
    hashkv_free(writer);
    CHECK(holds(db, "k", "streamed"));
}

int main(void) {
    derived_handles_outlive_the_store();
    shutdown_keeps_the_handle();

    hashkv_db *db = open_store("store", NULL);
    finished_transactions_are_closed(db);
    a_cursor_outlives_its_snapshot(db);
    committed_writers_are_closed(db);
    OK(hashkv_close(db));
    return 0;
}
