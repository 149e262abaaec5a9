// hashkv: an embedded, crash-safe key-value store.
//
//     hashkv_db *db;
//     if (hashkv_open("carts", NULL, &db) != HASHKV_OK) { puts(hashkv_last_error()); return 1; }
//     hashkv_put(db, "ada", 3, "tea", 3);
//     hashkv_close(db);
//
// CAVEATS
//
// - A killed process loses nothing that a call acknowledged. A power cut may lose the commits since
//   the last sync, but never leaves a hole or half a commit. With sync=always it loses none.
// - One process writes at a time, unless all writers say shared=true. Any number may read.
// - Files are mapped, so a failing device, or another program that truncates them, raises SIGBUS.
//   With mmap=false those are errors.
// - A store's handle works after fork. Snapshots, transactions and cursors made before it do not.
// - The library never prints and installs no signal handler. Close every store before dlclose.
//
// STATUSES
//
// HASHKV_OK, HASHKV_NOT_FOUND and HASHKV_BUFFER_TOO_SMALL are answers. Every higher code is a
// failure, and hashkv_last_error says what happened. Each function names the failures peculiar to
// it. Besides, any call can give HASHKV_INVALID_ARGUMENT, HASHKV_TOO_LARGE, HASHKV_CLOSED,
// HASHKV_CORRUPTION, HASHKV_IO, HASHKV_OUT_OF_MEMORY or HASHKV_INTERNAL, and any write
// HASHKV_READ_ONLY, HASHKV_DISK_FULL or HASHKV_NEEDS_REOPEN.
//
// HANDLES
//
// A hashkv_db is a store, a snapshot or a transaction, seen through one namespace, and the same
// functions read and write them all. Those marked "Stores only" refuse the other two kinds.
// A handle, cursor, reader or writer may outlive its store: it then gives HASHKV_CLOSED, and must
// still be freed.
//
// POINTERS
//
// - Keys and values are any bytes. Names, paths and options end in NUL. A key, value, buffer or
//   array of length 0 may be NULL; any other input only where the function says so.
// - An output may be NULL if it is not what the call is for. That is every output of a call that
//   changes a key or copies a store, and the `size` of hashkv_open_value. All others are needed.
// - A NULL that is not allowed gives HASHKV_INVALID_ARGUMENT, before anything has changed.
// - Inputs must not change during a call, nor overlap its outputs. None is kept afterwards.
// - Outputs are set only with HASHKV_OK, unless the function says otherwise.
// - Free a hashkv_db with hashkv_close, and everything else with hashkv_free: once, and while no
//   other thread is using it.
// - A struct marked "May grow" is allocated by the library, and later versions may add fields at
//   its end. All other structs are fixed for good.
//
// EXPIRY
//
// Every `ttl_ms` is a number of milliseconds, or HASHKV_FOREVER. 0 is refused, so that a time that
// has run out is never taken for no limit.
//
// OPTIONS
//
//     NAME             DEFAULT   MEANING
//     sync             interval  always, interval or never: when commits get safe from a power cut
//     sync_interval    1s        with sync=interval, a duration from 1ms to 1d
//     sync_every       off       also sync after this many writes
//     segment_size     32MiB     the size of one file of the log, from 4KiB to 4GiB
//     blob_threshold   4MiB      a value above this size, at most 1GiB, gets a file of its own
//     auto_compact     true      remove garbage and expired keys in the background
//     garbage_ratio    0.5       the fraction of garbage at which that starts, between 0 and 1
//     compaction_rate  off       the most that it goes through in a second, as a size
//     create           true      create a missing store
//     read_only        false     only read, beside any writer
//     shared           false     write beside other writers that also say so
//     mmap             true      map the files; false uses system calls
//     file_mode        666       the permissions of a new store's files, in octal, less the umask
//     ordered          false     keep the keys in order, so that a sorted scan costs what it returns
//     max_size         off       a size that the folder stays within, by evicting keys; at least 1MiB
//     compression      off       zstd compresses new values, and hashkv_compact converts the others
//     keep_changes     off       how long commits stay readable by hashkv_changes, as a duration
//     keep_changes_size 1GiB     the most disk space that keep_changes may hold on to, or off
//     key_file         off       the path of a file with the key of an encrypted store
//
// Spaces and letter case do not matter, except in a path. An option that an open does not name has
// the value that hashkv_save_options or hashkv_configure has saved in the store, or else its
// default. hashkv_describe shows the values in force.

#ifndef HASHKV_H
#define HASHKV_H

// Written by cbindgen from src/ffi/. Edit that, and run `make header`.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// As a TTL or a deadline: the key never expires.
#define HASHKV_FOREVER UINT64_MAX

// The length of the key of a record.
#define HASHKV_RECORD_KEY_LEN 8

// For hashkv_scan: leave the values empty.
#define HASHKV_SCAN_KEYS_ONLY 1

// For hashkv_scan: in ascending order of the keys' bytes.
#define HASHKV_SCAN_SORTED 2

// For hashkv_scan: in descending order. `start` is still the lower bound.
#define HASHKV_SCAN_REVERSE 4

// For hashkv_scan: exclude the key `start`.
#define HASHKV_SCAN_EXCLUDE_START 8

// For hashkv_scan: include the key `end`.
#define HASHKV_SCAN_INCLUDE_END 16

// For hashkv_changes: return each commit as soon as readers can see it, even if it is not synced.
#define HASHKV_CHANGES_UNSYNCED 1

// A key got a value, or a new expiry time.
#define HASHKV_CHANGE_PUT 1

// A key was deleted, was evicted, or was removed after it had expired.
#define HASHKV_CHANGE_DELETE 2

// All keys of a namespace were removed.
#define HASHKV_CHANGE_CLEAR 3

// A namespace was removed, with all its keys.
#define HASHKV_CHANGE_DROP 4

// The major version of this header. hashkv_version returns the version of the library.
#define HASHKV_VERSION_MAJOR 0

// The minor version of this header.
#define HASHKV_VERSION_MINOR 1

// The patch version of this header.
#define HASHKV_VERSION_PATCH 0

// The number in the soname. It changes only if a program built earlier would no longer work.
#define HASHKV_ABI_VERSION 1

// The longest key, in bytes.
#define HASHKV_MAX_KEY_LEN 65535

// The longest value in one call, in bytes. hashkv_create_value writes longer ones.
#define HASHKV_MAX_VALUE_LEN 4294967296

// Puts and deletes, gathered in memory for hashkv_write. For one thread at a time.
typedef struct hashkv_batch hashkv_batch;

// A scan in progress. For one thread at a time.
typedef struct hashkv_cursor hashkv_cursor;

// A handle on one namespace of a store, a snapshot or a transaction. Threads may share it.
typedef struct hashkv_db hashkv_db;

// A change feed. For one thread at a time, except for hashkv_feed_interrupt.
typedef struct hashkv_feed hashkv_feed;

// A value open for reading in pieces. Threads may share it.
typedef struct hashkv_reader hashkv_reader;

// A value being written in pieces. For one thread at a time.
typedef struct hashkv_writer hashkv_writer;

// HASHKV_OK or one of the codes after it. Their numbers never change, but later versions may add
// more.
typedef int32_t hashkv_status;

// A progress callback. It is called often, on the thread that started the work. Return true to
// continue, or false to cancel with HASHKV_CANCELLED. It must not unwind or call into the same
// store.
typedef bool (*hashkv_progress)(void *context, uint64_t done_bytes, uint64_t total_bytes);

// The key of an encrypted store. Set exactly one of the three, and leave the others NULL. The
// library keeps no pointer, so you can wipe your copy when the call returns.
typedef struct {
    // 32 random bytes.
    const void *key;
    size_t key_len;
    // UTF-8 text.
    const char *passphrase;
    // The path of a file that holds 32 bytes or 64 hex digits.
    const char *key_file;
} hashkv_secret;

// What hashkv_describe reports. May grow.
typedef struct {
    // The store's folder, as an absolute path.
    const char *path;
    // Every option in force, in the form that hashkv_open takes.
    const char *options;
    // The handle's namespace; "" is the default one.
    const char *namespace_name;
    // Whether the store has been closed.
    bool is_closed;
    bool is_encrypted;
} hashkv_description;

// A byte string, not terminated by NUL.
typedef struct {
    const void *data;
    size_t len;
} hashkv_bytes;

// One key of a hashkv_get_many. The caller sets the first four fields and the library the rest.
typedef struct {
    const void *key;
    size_t key_len;
    void *buffer;
    size_t capacity;
    // The length of the value, or 0 if there is none.
    size_t value_len;
    // HASHKV_OK, HASHKV_NOT_FOUND or HASHKV_BUFFER_TOO_SMALL.
    hashkv_status status;
} hashkv_lookup;

// A key's size and timestamps. Times are milliseconds since 1970, UTC.
typedef struct {
    // The length of the value.
    uint64_t size;
    uint64_t written_at_ms;
    // HASHKV_FOREVER if the key never expires.
    uint64_t expires_at_ms;
} hashkv_key_metadata;

// What hashkv_namespaces reports.
typedef struct {
    const char *const *names;
    size_t count;
} hashkv_name_list;

// One entry of a scan, as returned by hashkv_cursor_next.
typedef struct {
    hashkv_bytes key;
    hashkv_bytes value;
    hashkv_key_metadata metadata;
} hashkv_entry;

// A place between two commits, as ASCII text that ends in NUL.
typedef struct {
    char text[80];
} hashkv_bookmark_text;

// One change of a commit.
typedef struct {
    // HASHKV_CHANGE_PUT or one of the codes after it.
    uint32_t kind;
    // Whether this is a put of more than 4 MiB. `value` is then empty, and hashkv_feed_open_value
    // reads it.
    bool is_large;
    // UTF-8. Empty for the default namespace.
    hashkv_bytes namespace_name;
    // Empty for a clear or a drop.
    hashkv_bytes key;
    hashkv_bytes value;
    // The length of a put's value.
    uint64_t size;
    // In milliseconds since 1970, or HASHKV_FOREVER.
    uint64_t expires_at_ms;
} hashkv_change;

// One commit, as returned by hashkv_feed_next.
typedef struct {
    // In the order in which they took effect. There is at least one.
    const hashkv_change *changes;
    size_t count;
    // Pass its text to hashkv_changes to continue after this commit.
    hashkv_bookmark_text bookmark;
} hashkv_feed_commit;

// What hashkv_backup reports. May grow.
typedef struct {
    uint64_t copied_bytes;
    // Shared with the store through hard links.
    uint64_t linked_bytes;
    // Already there from an earlier backup.
    uint64_t kept_bytes;
} hashkv_backup_report;

// What hashkv_configure reports. May grow.
typedef struct {
    // The options of an open that names none, in the form that hashkv_open takes.
    const char *options;
} hashkv_configuration;

// One damaged place in a store. May grow.
typedef struct {
    const char *file;
    uint64_t offset;
    const char *problem;
} hashkv_damage;

// What hashkv_verify reports. May grow.
typedef struct {
    uint64_t files;
    uint64_t records;
    const hashkv_damage *const *damage;
    // 0 if the store is sound.
    size_t damage_count;
    // Where the unsynced end of the log stops being valid, as after a crash, or NULL. This does
    // not count as damage.
    const hashkv_damage *torn_tail;
    // The length of the torn tail. The next open for writing truncates it.
    uint64_t torn_bytes;
} hashkv_verify_report;

// A key whose last write may have been lost, so that the repaired store has an older value.
// May grow.
typedef struct {
    const char *namespace_name;
    hashkv_bytes key;
} hashkv_suspect_key;

// What hashkv_repair reports. May grow.
typedef struct {
    // How many keys the new store has.
    uint64_t keys;
    uint64_t lost_bytes;
    const hashkv_damage *const *damage;
    size_t damage_count;
    const hashkv_suspect_key *const *suspect_keys;
    size_t suspect_key_count;
} hashkv_repair_report;

// One file of the log. May grow.
typedef struct {
    const char *file;
    uint64_t bytes;
    uint64_t live_bytes;
} hashkv_segment_stats;

// The activity of all the processes that use a store. May grow.
typedef struct {
    // Hits and misses are counted only in a store with a size limit.
    uint64_t hits;
    uint64_t misses;
    uint64_t evictions;
    // Commits that failed with HASHKV_CONFLICT.
    uint64_t conflicts;
    // How long writers have waited for compaction, expiry or eviction to catch up.
    uint64_t backpressure_ns;
    // The age of the oldest commit that a power cut could lose, or 0 if all are synced.
    uint64_t unsynced_age_ms;
    // The last failure of background work in any writer, or NULL.
    const char *background_error;
    // When that failure happened, in milliseconds since 1970, or 0.
    uint64_t background_error_at_ms;
} hashkv_totals;

// What hashkv_stats reports. May grow.
typedef struct {
    // In all namespaces.
    uint64_t keys;
    // Bytes of the log that are still needed.
    uint64_t live_bytes;
    // Bytes of the log that compaction can reclaim.
    uint64_t dead_bytes;
    // The size of the store on disk.
    uint64_t disk_bytes;
    // The memory that the index takes.
    uint64_t index_bytes;
    // Values that have a file of their own.
    uint64_t blobs;
    uint64_t blob_bytes;
    // Snapshots that are open.
    uint64_t snapshots;
    // Bytes that are kept only for open snapshots.
    uint64_t snapshot_bytes;
    uint64_t compactions;
    double write_amplification;
    double space_amplification;
    // The last failure of background work, or NULL.
    const char *background_error;
    const hashkv_segment_stats *const *segments;
    size_t segment_count;
    // This process's reads by key that found a value (hits) or found none (misses). They are
    // counted only in a store with a size limit.
    uint64_t hits;
    uint64_t misses;
    // The keys that this process has removed to stay within max_size.
    uint64_t evictions;
    // The uncompressed size of the live values divided by their stored size: 1 without
    // compression. In a store of more than 1,024 keys it is an estimate.
    double compression_ratio;
    // The memory that compression takes.
    uint64_t compression_bytes;
    const hashkv_totals *totals;
    // Bytes of obsolete files that keep_changes holds on to.
    uint64_t change_bytes;
} hashkv_stats_report;

// Receives a failure; see hashkv_set_error_handler. `message` is valid until the handler returns.
typedef void (*hashkv_error_handler)(hashkv_status status, int os_error, const char *message);

// Success.
#define HASHKV_OK 0

// Not a failure: no such key, record or namespace, or the end of a scan.
#define HASHKV_NOT_FOUND 1

// Not a failure: the value exceeds the buffer. Its length is set and nothing is copied.
#define HASHKV_BUFFER_TOO_SMALL 2

// A NULL pointer, a TTL of 0, a bad name, or the wrong kind of handle.
#define HASHKV_INVALID_ARGUMENT 3

// An unknown option or a bad value for one. The text lists the valid choices.
#define HASHKV_INVALID_OPTION 4

// A key, value or name exceeds its limit. The text states the limit.
#define HASHKV_TOO_LARGE 5

// There is no store at the path, and the options forbid creating one.
#define HASHKV_NO_STORE 6

// The path is a file, or a folder of unrelated files.
#define HASHKV_NOT_A_STORE 7

// The store was written by a newer version of hashkv.
#define HASHKV_UNSUPPORTED_FORMAT 8

// Another writer has the store open.
#define HASHKV_LOCKED 9

// A write to a snapshot, or to a store opened with read_only=true.
#define HASHKV_READ_ONLY 10

// The store, snapshot, transaction or writer is closed or finished. Also returned when a forked
// child uses a snapshot, transaction, cursor or stream that its parent created.
#define HASHKV_CLOSED 11

// Another commit changed what the transaction read. Run it again in a new transaction.
#define HASHKV_CONFLICT 12

// Stored data is damaged. The text names the file and offset; see hashkv_repair.
#define HASHKV_CORRUPTION 13

// The disk is full. Reads still work, and writes work again once there is space.
#define HASHKV_DISK_FULL 14

// Any other error from the operating system; see hashkv_last_os_error.
#define HASHKV_IO 15

// Memory or address space ran out.
#define HASHKV_OUT_OF_MEMORY 16

// hashkv_increment found a value that is not a decimal number, or the sum overflows.
#define HASHKV_NOT_A_NUMBER 17

// A progress callback returned false, or hashkv_feed_interrupt ended a wait.
#define HASHKV_CANCELLED 18

// The file system lacks something that the store needs. The text says what.
#define HASHKV_UNSUPPORTED_FILE_SYSTEM 19

// A sync failed, a file of the open store was removed, or the index could not grow. Reopen it.
#define HASHKV_NEEDS_REOPEN 20

// A bug in hashkv. Reopen the store, and please report the text.
#define HASHKV_INTERNAL 21

// The change feed cannot continue from a bookmark. The text says why, and how to start again.
#define HASHKV_CHANGES_LOST 22

// The key or passphrase is wrong or missing, or was given for a store that is not encrypted.
#define HASHKV_WRONG_KEY 23

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Opens the store in the folder `path`, and returns a handle on its default namespace in `*db`. A
// missing store is created unless the options forbid that. `options` is NULL or a list such as
// "sync=always,segment_size=16MiB". The top of this file lists all the options.
//
// Fails with HASHKV_INVALID_OPTION, HASHKV_NO_STORE, HASHKV_NOT_A_STORE, HASHKV_LOCKED,
// HASHKV_WRONG_KEY, HASHKV_UNSUPPORTED_FORMAT or HASHKV_UNSUPPORTED_FILE_SYSTEM.
hashkv_status hashkv_open(const char *path, const char *options, hashkv_db **db);

// Like hashkv_open, but reports the replay of the log to `progress`, which may be NULL.
hashkv_status hashkv_open_with_progress(const char *path,
                                        const char *options,
                                        hashkv_progress progress,
                                        void *context,
                                        hashkv_db **db);

// Like hashkv_open_with_progress, with a key or a passphrase. A store that is created with one is
// encrypted. `secret` may be NULL.
hashkv_status hashkv_open_with_secret(const char *path,
                                      const char *options,
                                      const hashkv_secret *secret,
                                      hashkv_progress progress,
                                      void *context,
                                      hashkv_db **db);

// Calls hashkv_shutdown and then frees the handle, even if the shutdown failed. No other thread
// may be using this handle, but other handles on the same store may be in use. NULL is ignored.
hashkv_status hashkv_close(hashkv_db *db);

// Shuts the handle down without freeing it. Call hashkv_close later to free it. The effect depends
// on where the handle came from:
//
//   from hashkv_open         closes the store
//   from hashkv_snapshot     releases the snapshot; its open cursors keep working
//   from hashkv_transaction  rolls it back, unless it has finished
//   from hashkv_namespace    nothing: shut down the original handle instead
//
// Other threads may be using the handle at the same time. Each call in progress either completes
// or returns HASHKV_CLOSED, and all later calls return HASHKV_CLOSED. A second shutdown is
// harmless.
hashkv_status hashkv_shutdown(hashkv_db *db);

// Describes a handle's store and namespace. It also works after the store has closed. Free the
// description with hashkv_free. Stores only.
hashkv_status hashkv_describe(hashkv_db *db, const hashkv_description **description);

// Copies the value of a key into `buffer` and sets `*value_len`. Allocates nothing.
//
// Returns HASHKV_NOT_FOUND if the key is absent. Returns HASHKV_BUFFER_TOO_SMALL if the value does
// not fit, and still sets `*value_len`. The value may grow before the next call, so retry in a
// loop.
hashkv_status hashkv_get_into(hashkv_db *db,
                              const void *key,
                              size_t key_len,
                              void *buffer,
                              size_t capacity,
                              size_t *value_len);

// Sets `*value` to a copy of the key's value, or returns HASHKV_NOT_FOUND. Free the value with
// hashkv_free.
hashkv_status hashkv_get(hashkv_db *db,
                         const void *key,
                         size_t key_len,
                         const hashkv_bytes **value);

// Like hashkv_get, but zero-copy: the bytes belong to the store, and must not be modified. They
// stay valid and unchanged until hashkv_free, even across overwrites, compaction and hashkv_close.
// Free them soon, because until then the disk space of their file cannot be reclaimed.
hashkv_status hashkv_get_pinned(hashkv_db *db,
                                const void *key,
                                size_t key_len,
                                const hashkv_bytes **value);

// Does a hashkv_get_into for each of `count` lookups. It is faster than separate calls, because
// the cache misses overlap. Allocates nothing. No buffer may overlap a key or the array.
//
// On HASHKV_OK, every lookup has its own status. After a failure, ignore all the results. To read
// all the keys at one point in time, call it on a snapshot.
hashkv_status hashkv_get_many(hashkv_db *db, hashkv_lookup *lookups, size_t count);

// Returns HASHKV_OK if the key exists, and HASHKV_NOT_FOUND if not.
hashkv_status hashkv_contains(hashkv_db *db, const void *key, size_t key_len);

// Counts the keys of the handle's namespace. Other reads treat an expired key as absent at once,
// but it is counted until the next background sweep (about a second) or hashkv_compact.
hashkv_status hashkv_count(hashkv_db *db, uint64_t *count);

// Reads the size, write time and expiry time of a key, or returns HASHKV_NOT_FOUND.
hashkv_status hashkv_metadata(hashkv_db *db,
                              const void *key,
                              size_t key_len,
                              hashkv_key_metadata *metadata);

// Sets `*ttl_ms` to the key's remaining TTL (at least 1, or HASHKV_FOREVER), or returns
// HASHKV_NOT_FOUND.
hashkv_status hashkv_ttl(hashkv_db *db, const void *key, size_t key_len, uint64_t *ttl_ms);

// Like hashkv_get, for the record with an id from hashkv_insert_record.
hashkv_status hashkv_get_record(hashkv_db *db, uint64_t id, const hashkv_bytes **value);

// Stores a value under a key, replacing any earlier value and expiry time. The key and the value
// may be empty.
hashkv_status hashkv_put(hashkv_db *db,
                         const void *key,
                         size_t key_len,
                         const void *value,
                         size_t value_len);

// Like hashkv_put, for a key that expires after `ttl_ms`.
hashkv_status hashkv_put_with_ttl(hashkv_db *db,
                                  const void *key,
                                  size_t key_len,
                                  const void *value,
                                  size_t value_len,
                                  uint64_t ttl_ms);

// Removes a key, or returns HASHKV_NOT_FOUND.
hashkv_status hashkv_delete(hashkv_db *db, const void *key, size_t key_len);

// Makes a key expire `ttl_ms` from now, or never with HASHKV_FOREVER. Returns HASHKV_NOT_FOUND if
// the key is absent.
hashkv_status hashkv_set_ttl(hashkv_db *db, const void *key, size_t key_len, uint64_t ttl_ms);

// Atomically stores a value unless the key has one. `*stored` says whether it did.
hashkv_status hashkv_put_if_absent(hashkv_db *db,
                                   const void *key,
                                   size_t key_len,
                                   const void *value,
                                   size_t value_len,
                                   uint64_t ttl_ms,
                                   bool *stored);

// Atomically replaces the value of a key if it equals `expected`. `*swapped` says whether it did.
// A NULL `expected` means that the key must be absent, and a NULL `desired` deletes it.
hashkv_status hashkv_compare_and_swap(hashkv_db *db,
                                      const void *key,
                                      size_t key_len,
                                      const hashkv_bytes *expected,
                                      const hashkv_bytes *desired,
                                      uint64_t ttl_ms,
                                      bool *swapped);

// Atomically removes a key and sets `*value` to its value, or returns HASHKV_NOT_FOUND. Free the
// value with hashkv_free.
hashkv_status hashkv_take(hashkv_db *db,
                          const void *key,
                          size_t key_len,
                          const hashkv_bytes **value);

// Atomically adds `delta` to a number that is stored as decimal text. An absent key counts as 0.
// `*sum` receives the result. Unlike in other writes, HASHKV_FOREVER keeps the key's current
// expiry time.
//
// Fails with HASHKV_NOT_A_NUMBER.
hashkv_status hashkv_increment(hashkv_db *db,
                               const void *key,
                               size_t key_len,
                               int64_t delta,
                               uint64_t ttl_ms,
                               int64_t *sum);

// Like hashkv_increment, but `ttl_ms` applies only if the key is absent. An existing key keeps its
// expiry time.
hashkv_status hashkv_increment_keep_ttl(hashkv_db *db,
                                        const void *key,
                                        size_t key_len,
                                        int64_t delta,
                                        uint64_t ttl_ms,
                                        int64_t *sum);

// Stores a value under a fresh id. Ids start at 1, and one that was committed is never reused.
hashkv_status hashkv_insert_record(hashkv_db *db,
                                   const void *value,
                                   size_t value_len,
                                   uint64_t ttl_ms,
                                   uint64_t *id);

// Replaces the value and expiry time of a record, or returns HASHKV_NOT_FOUND.
hashkv_status hashkv_update_record(hashkv_db *db,
                                   uint64_t id,
                                   const void *value,
                                   size_t value_len,
                                   uint64_t ttl_ms);

// Removes a record, or returns HASHKV_NOT_FOUND.
hashkv_status hashkv_delete_record(hashkv_db *db, uint64_t id);

// Writes the HASHKV_RECORD_KEY_LEN bytes of a record's key: its id, big-endian. A record is an
// ordinary key, so every function that takes a key works on it.
hashkv_status hashkv_record_key(uint64_t id, uint8_t *key);

// Opens a handle on another namespace of the same store, snapshot or transaction. Free it with
// hashkv_close. Names are UTF-8 and at most 255 bytes, and "" is the default namespace. Namespaces
// do not nest. A missing namespace is created if the handle can write, and otherwise reads as
// empty.
hashkv_status hashkv_namespace(hashkv_db *db, const char *name, hashkv_db **handle);

// Lists the namespaces in order, without the default one. Free the list with hashkv_free. Stores
// and snapshots only.
hashkv_status hashkv_namespaces(hashkv_db *db, const hashkv_name_list **list);

// Removes a namespace with all its keys, or returns HASHKV_NOT_FOUND. Stores only.
hashkv_status hashkv_drop_namespace(hashkv_db *db, const char *name);

// Removes every key of the handle's namespace, in one commit and constant time. Stores only.
hashkv_status hashkv_clear(hashkv_db *db);

// Takes a snapshot: a read-only handle on the store as it is now. This takes constant time. A
// snapshot never blocks a writer, but keeps replaced values on disk until hashkv_close. Stores
// only.
hashkv_status hashkv_snapshot(hashkv_db *db, hashkv_db **snapshot);

// Begins a transaction: a handle that reads a snapshot and its own writes, which nobody else sees
// before hashkv_commit. Any number may be open, and none is tied to a thread. Free it with
// hashkv_close, which rolls it back if it has not finished. Stores only.
hashkv_status hashkv_transaction(hashkv_db *db, hashkv_db **transaction);

// Applies the writes of a transaction, in all its namespaces, as one commit, and finishes it. The
// handle still needs hashkv_close.
//
// Fails with HASHKV_CONFLICT, having written nothing, if another commit has changed a key that the
// transaction read or found absent, or any key in the part of a range that it scanned or counted,
// or if a key that it read has expired.
hashkv_status hashkv_commit(hashkv_db *db);

// Discards the writes of a transaction and finishes it. Harmless if it has already finished.
hashkv_status hashkv_rollback(hashkv_db *db);

// Says whether a transaction has been committed or rolled back.
hashkv_status hashkv_is_finished(hashkv_db *db, bool *is_finished);

// Creates an empty batch, which is not tied to any store. Free it with hashkv_free.
hashkv_status hashkv_batch_new(hashkv_batch **batch);

// Adds a put to a batch, copying the key and the value.
hashkv_status hashkv_batch_put(hashkv_batch *batch,
                               const void *key,
                               size_t key_len,
                               const void *value,
                               size_t value_len);

// Like hashkv_batch_put, for a key that expires `ttl_ms` after the commit.
hashkv_status hashkv_batch_put_with_ttl(hashkv_batch *batch,
                                        const void *key,
                                        size_t key_len,
                                        const void *value,
                                        size_t value_len,
                                        uint64_t ttl_ms);

// Like hashkv_batch_put, for a key that expires at `expires_at_ms`, in milliseconds since 1970, as
// hashkv_metadata reports it.
hashkv_status hashkv_batch_put_until(hashkv_batch *batch,
                                     const void *key,
                                     size_t key_len,
                                     const void *value,
                                     size_t value_len,
                                     uint64_t expires_at_ms);

// Adds a delete to a batch.
hashkv_status hashkv_batch_delete(hashkv_batch *batch, const void *key, size_t key_len);

// Selects the namespace for later operations. Operations added before the first call go to the
// namespace of the handle passed to hashkv_write.
hashkv_status hashkv_batch_select_namespace(hashkv_batch *batch, const char *name);

// Counts the puts and deletes in a batch.
hashkv_status hashkv_batch_len(const hashkv_batch *batch, size_t *len);

// Empties a batch, so that it can be reused.
hashkv_status hashkv_batch_clear(hashkv_batch *batch);

// Commits a batch atomically, even if there is a failure or a crash. The batch is not modified.
// Stores only.
hashkv_status hashkv_write(hashkv_db *db, const hashkv_batch *batch);

// Starts a scan of a snapshot of the handle's namespace. It returns each key exactly once. Free
// the cursor with hashkv_free.
//
// With no flags and three NULLs, the scan covers every key, in no particular order and in bounded
// memory. `prefix` selects the keys that begin with it. `start` and `end` select the keys with
// start <= key < end. Each of the three may be NULL, and passing any of them makes the scan
// sorted. With ordered=true, a sorted scan reads only the keys that it returns. Otherwise it reads
// every key, even if few match.
hashkv_status hashkv_scan(hashkv_db *db,
                          uint32_t flags,
                          const hashkv_bytes *prefix,
                          const hashkv_bytes *start,
                          const hashkv_bytes *end,
                          hashkv_cursor **cursor);

// Fetches the next entry, or returns HASHKV_NOT_FOUND at the end. The entry's bytes are valid
// until the cursor is next used or freed.
hashkv_status hashkv_cursor_next(hashkv_cursor *cursor, hashkv_entry *entry);

// Fetches up to `capacity` entries and sets `*count`, or returns HASHKV_NOT_FOUND at the end. This
// is faster than a call for each entry. It may fetch fewer before the end, for example if they are
// large. Their bytes are valid until the cursor is next used or freed.
hashkv_status hashkv_cursor_next_many(hashkv_cursor *cursor,
                                      hashkv_entry *entries,
                                      size_t capacity,
                                      size_t *count);

// Counts the keys that hashkv_scan would return for the same arguments.
hashkv_status hashkv_count_range(hashkv_db *db,
                                 uint32_t flags,
                                 const hashkv_bytes *prefix,
                                 const hashkv_bytes *start,
                                 const hashkv_bytes *end,
                                 uint64_t *count);

// Removes the keys that hashkv_scan would return for the same arguments, in one commit. `*deleted`
// receives their number.
hashkv_status hashkv_delete_range(hashkv_db *db,
                                  uint32_t flags,
                                  const hashkv_bytes *prefix,
                                  const hashkv_bytes *start,
                                  const hashkv_bytes *end,
                                  uint64_t *deleted);

// Starts a put of a value of any size, in bounded memory. The key is unchanged until
// hashkv_writer_commit. Free the writer with hashkv_free, which discards a value that was not
// committed. Stores only.
hashkv_status hashkv_create_value(hashkv_db *db,
                                  const void *key,
                                  size_t key_len,
                                  uint64_t ttl_ms,
                                  hashkv_writer **writer);

// Adds bytes to the end of the value.
hashkv_status hashkv_writer_append(hashkv_writer *writer, const void *data, size_t len);

// Replaces the value's TTL with an expiry time, in milliseconds since 1970, as hashkv_metadata
// reports it. HASHKV_FOREVER leaves the writer unchanged.
hashkv_status hashkv_writer_expire_at(hashkv_writer *writer, uint64_t expires_at_ms);

// Stores the value under its key. Even after a failure the writer is finished, and it still needs
// hashkv_free.
hashkv_status hashkv_writer_commit(hashkv_writer *writer);

// Opens a key's current value, of any size, or returns HASHKV_NOT_FOUND. `*size` receives its
// length. Free the reader with hashkv_free.
hashkv_status hashkv_open_value(hashkv_db *db,
                                const void *key,
                                size_t key_len,
                                hashkv_reader **reader,
                                uint64_t *size);

// Verifies and copies bytes of the value, starting at `offset`. `*len` receives their number,
// which is less than `capacity` only at the end of the value.
hashkv_status hashkv_reader_read_at(const hashkv_reader *reader,
                                    uint64_t offset,
                                    void *buffer,
                                    size_t capacity,
                                    size_t *len);

// Sets `*bookmark` to the place after the last commit, or to the place where a snapshot's contents
// end. Stores and snapshots only.
hashkv_status hashkv_bookmark(hashkv_db *db, hashkv_bookmark_text *bookmark);

// Opens a feed of the commits after the bookmark `after`, whichever process made them. Free it
// with hashkv_free. Stores only, including read-only ones.
//
// `flags` is 0 for synced commits only, or HASHKV_CHANGES_UNSYNCED. `namespace_name` selects one
// namespace. If it is NULL, the feed has the whole store, or the handle's namespace if that is not
// the default one. `prefix`, unless NULL, selects the keys that begin with it.
//
// Fails with HASHKV_CHANGES_LOST if the bookmark is too old, or from another store or history.
hashkv_status hashkv_changes(hashkv_db *db,
                             const char *after,
                             uint32_t flags,
                             const char *namespace_name,
                             const hashkv_bytes *prefix,
                             hashkv_feed **feed);

// Fetches the next commit that has a selected change. It waits for one for `timeout_ms`, which may
// be 0 or HASHKV_FOREVER, and then returns HASHKV_NOT_FOUND. What the commit points to is valid
// until the next hashkv_feed_next, or until the feed is freed.
//
// Fails with HASHKV_CHANGES_LOST rather than skip a commit, with HASHKV_CLOSED if the store is
// closed during the wait, and with HASHKV_CANCELLED after hashkv_feed_interrupt.
hashkv_status hashkv_feed_next(const hashkv_feed *feed,
                               uint64_t timeout_ms,
                               hashkv_feed_commit *commit);

// Opens the value of the put with this index in the commit that hashkv_feed_next has just
// returned. The reader stays valid after the feed has moved on. Free it with hashkv_free.
hashkv_status hashkv_feed_open_value(const hashkv_feed *feed, size_t index, hashkv_reader **reader);

// Sets `*bookmark` to the place from which a new feed would continue. It also moves past commits
// that are not selected, so a consumer that seldom gets one should save it after each timeout.
hashkv_status hashkv_feed_bookmark(const hashkv_feed *feed, hashkv_bookmark_text *bookmark);

// Makes the feed's current wait fail with HASHKV_CANCELLED, or its next wait if it is not waiting.
// No commit is lost, and the feed can be used again. Any thread may call this at any time.
hashkv_status hashkv_feed_interrupt(const hashkv_feed *feed);

// Changes the key or passphrase of the encrypted store at `path`. It takes the same time for a
// store of any size, and works while the store is open. After a crash, the store opens with either
// the old or the new key.
hashkv_status hashkv_rekey(const char *path,
                           const hashkv_secret *old_secret,
                           const hashkv_secret *new_secret);

// Copies the store at `path` into a new store at `destination`, with new data keys. `old_secret`
// is NULL if the store is not encrypted, and `new_secret` is NULL for a copy that is not. No
// writer may have the store open. `*keys` gets the number of keys copied. `progress` and `keys`
// may be NULL.
hashkv_status hashkv_reencrypt(const char *path,
                               const char *destination,
                               const hashkv_secret *old_secret,
                               const hashkv_secret *new_secret,
                               hashkv_progress progress,
                               void *context,
                               uint64_t *keys);

// Syncs the log, so that every commit so far survives a power loss. Stores only.
hashkv_status hashkv_sync(hashkv_db *db);

// Removes all garbage from the disk, including that in the active segment, and returns when done.
// Reads and writes continue meanwhile. It also compresses the values, or decompresses them if the
// store was opened without compression=zstd. Stores only.
hashkv_status hashkv_compact(hashkv_db *db);

// Like hashkv_compact, but reports to `progress`, which may be NULL.
hashkv_status hashkv_compact_with_progress(hashkv_db *db, hashkv_progress progress, void *context);

// Stops background compaction until hashkv_resume_compaction. Stores only.
hashkv_status hashkv_pause_compaction(hashkv_db *db);

// Resumes background compaction. Stores only.
hashkv_status hashkv_resume_compaction(hashkv_db *db);

// Writes a consistent copy of the whole store to the folder `path`, while writes continue. A
// repeated backup is incremental, and an interrupted one leaves the previous copy usable. The call
// fails if the folder contains writes that the store does not have. `progress` may be NULL. Free
// the report with hashkv_free. Stores only, including read-only ones.
hashkv_status hashkv_backup(hashkv_db *db,
                            const char *path,
                            hashkv_progress progress,
                            void *context,
                            const hashkv_backup_report **report);

// Like hashkv_backup, but also overwrites a folder that contains writes which the store does not
// have. Those writes are lost.
hashkv_status hashkv_force_backup(hashkv_db *db,
                                  const char *path,
                                  hashkv_progress progress,
                                  void *context,
                                  const hashkv_backup_report **report);

// Saves the options in force, except create, read_only, file_mode and key_file. Every later open
// uses them wherever it names none. One that would add or lower max_size fails with
// HASHKV_INVALID_OPTION. Stores only.
hashkv_status hashkv_save_options(hashkv_db *db);

// Changes the saved options of the store at `path`, and keeps those that `options` does not name.
// It may add or lower max_size. It works while the store is open, and takes effect at each
// process's next open. A missing store is created unless the options forbid that. `saved` may be
// NULL; otherwise free the result with hashkv_free.
hashkv_status hashkv_configure(const char *path,
                               const char *options,
                               const hashkv_configuration **saved);

// Checks every file of the store at `path`, and changes nothing. Damage does not make the call
// fail: it is listed in the report. Free the report with hashkv_free. `progress` may be NULL.
hashkv_status hashkv_verify(const char *path,
                            hashkv_progress progress,
                            void *context,
                            const hashkv_verify_report **report);

// Like hashkv_verify, which needs no key. With the key of an encrypted store, this also finds
// changes whose checksums were corrected. `secret` may be NULL.
hashkv_status hashkv_verify_with_secret(const char *path,
                                        const hashkv_secret *secret,
                                        hashkv_progress progress,
                                        void *context,
                                        const hashkv_verify_report **report);

// Copies every intact record of the store at `path` into a new store at `destination`. The
// original is not changed. Free the report with hashkv_free. `progress` may be NULL.
hashkv_status hashkv_repair(const char *path,
                            const char *destination,
                            hashkv_progress progress,
                            void *context,
                            const hashkv_repair_report **report);

// Like hashkv_repair, with the key that an encrypted store needs. The new store has the same key.
// `secret` may be NULL.
hashkv_status hashkv_repair_with_secret(const char *path,
                                        const char *destination,
                                        const hashkv_secret *secret,
                                        hashkv_progress progress,
                                        void *context,
                                        const hashkv_repair_report **report);

// Reports statistics for the whole store. Free the report with hashkv_free. Stores only.
hashkv_status hashkv_stats(hashkv_db *db, const hashkv_stats_report **report);

// Frees a value, list, report, batch, cursor, feed, reader or writer that the library returned, with all
// that it points to. It may be called before or after hashkv_close. NULL is ignored.
void hashkv_free(const void *object);

// The message of this thread's last failure, or "" if there was none. Never NULL. The text is
// valid until the thread's next failure or its exit. Successful calls do not change it.
const char *hashkv_last_error(void);

// The errno of this thread's last failure, or 0 if it was not an operating system error.
int hashkv_last_os_error(void);

// Sets a `handler` (NULL for none) that is called for every failure in the process. Returns the
// previous handler.
//
// This is for languages whose threads move between system threads, such as Java's virtual threads
// and goroutines. There, hashkv_last_error may return another caller's failure. The handler runs
// once, inside the failing call and on its thread, just before the call returns and with no lock
// held. So it can save the message where the caller will find it, and successful calls have no
// overhead.
//
// A handler must not unwind, should pass each failure on to the handler that it replaced, and must
// stay callable until every call that began while it was set has returned.
hashkv_error_handler hashkv_set_error_handler(hashkv_error_handler handler);

// The name of a status, such as "HASHKV_LOCKED", or "unknown". The text is static.
const char *hashkv_status_name(hashkv_status status);

// The version of the library that is running, such as "0.1.0". The text is static.
const char *hashkv_version(void);

// The HASHKV_ABI_VERSION of the library that is running, for programs that load it by path.
uint32_t hashkv_abi_version(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* HASHKV_H */
