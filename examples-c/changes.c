// Follows the change feed: reads the commits after a bookmark, and later continues where it stopped.

#include "example.h"

static void print_change(const hashkv_change *change) {
    switch (change->kind) {
    case HASHKV_CHANGE_PUT:
        if (change->is_large) {
            // `value` is empty. hashkv_feed_open_value reads it in pieces.
            printf("  put %.*s, %" PRIu64 " bytes\n", PRINTABLE(change->key), change->size);
        } else {
            printf("  put %.*s = %.*s\n", PRINTABLE(change->key), PRINTABLE(change->value));
        }
        break;
    case HASHKV_CHANGE_DELETE:
        printf("  delete %.*s\n", PRINTABLE(change->key));
        break;
    case HASHKV_CHANGE_CLEAR:
    case HASHKV_CHANGE_DROP:
        printf("  remove every key of namespace \"%.*s\"\n", PRINTABLE(change->namespace_name));
        break;
    }
}

// Prints the synced changes to orders after `*bookmark`, and moves it past them.
static void catch_up(hashkv_db *db, hashkv_bookmark_text *bookmark) {
    hashkv_feed *feed;
    check(hashkv_changes(db, bookmark->text, 0, NULL, &(hashkv_bytes){TEXT("order:")}, &feed));

    // With HASHKV_FOREVER as the timeout, this loop would wait for each further commit.
    hashkv_feed_commit commit;
    while (check(hashkv_feed_next(feed, 0, &commit)) == HASHKV_OK) {
        printf("commit\n");
        for (size_t i = 0; i < commit.count; i++) {
            print_change(&commit.changes[i]);
        }
        // A real consumer saves commit.bookmark.text here, to continue from it after a crash.
    }
    check(hashkv_feed_bookmark(feed, bookmark));
    hashkv_free(feed);
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, "keep_changes=1d");
    check(hashkv_save_options(db));
    hashkv_bookmark_text bookmark;
    check(hashkv_bookmark(db, &bookmark));

    check(hashkv_put(db, TEXT("order:1"), TEXT("paid")));
    check(hashkv_put(db, TEXT("cart:1"), TEXT("tea")));
    check(hashkv_sync(db));
    catch_up(db, &bookmark);

    hashkv_batch *batch;
    check(hashkv_batch_new(&batch));
    check(hashkv_batch_delete(batch, TEXT("order:1")));
    check(hashkv_batch_put(batch, TEXT("order:2"), TEXT("new")));
    check(hashkv_write(db, batch));
    hashkv_free(batch);
    check(hashkv_clear(db));
    check(hashkv_close(db));

    db = open_store(argc, argv, "read_only=true");
    printf("after a restart\n");
    catch_up(db, &bookmark);
    check(hashkv_close(db));
    return 0;
}

// Output:
// commit
//   put order:1 = paid
// after a restart
// commit
//   delete order:1
//   put order:2 = new
// commit
//   remove every key of namespace ""
