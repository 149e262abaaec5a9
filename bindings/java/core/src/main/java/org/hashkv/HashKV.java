package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.nio.file.Path;
import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.ConcurrentMap;
import java.util.function.Function;

/**
 * An open store, seen through one of its namespaces.
 *
 * {@snippet :
 * try (HashKV db = HashKV.open(path)) {
 *     db.put(key, value);
 *     byte[] valueOrNull = db.get(key);
 *     db.delete(key);
 * }
 * }
 */
public final class HashKV extends StoreWriter implements AutoCloseable {
    /** The time to live of a key that never expires, or the timeout of a wait that has none. */
    public static final Duration FOREVER = ChronoUnit.FOREVER.getDuration();

    /** The longest key, in bytes. */
    public static final int MAX_KEY_LEN = 65_535;

    /** The longest value in one call, in bytes. {@link #createValue(byte[])} writes longer ones. */
    public static final long MAX_VALUE_LEN = 1L << 32;

    static final int RECORD_KEY_LEN = 8;

    private final Path path;

    private HashKV(Handle handle, Path path) {
        super(handle);
        this.path = path;
    }

    /**
     * Opens a store with its saved options or else the defaults, creating it if it is missing.
     *
     * @param path the store's folder
     * @return its default namespace
     * @throws LockedException if another writer has the store open
     * @throws WrongKeyException if the store is encrypted
     * @throws UnsatisfiedLinkError if the native library cannot be loaded
     */
    public static HashKV open(Path path) {
        return open(path, Options.of(""));
    }

    /**
     * Opens a store.
     *
     * @param path the store's folder
     * @param options how to open it
     * @return its default namespace
     * @throws InvalidOptionException if an option is unknown or has a bad value, or if the store has saved options and
     *     these would add or lower {@code max_size}
     */
    public static HashKV open(Path path, Options options) {
        return open(path, options, Progress.NOBODY);
    }

    /**
     * Opens a store, and reports progress while its log is replayed.
     *
     * @param path the store's folder
     * @param options how to open it
     * @param listener receives progress reports, and may cancel the operation
     * @return its default namespace
     */
    public static HashKV open(Path path, Options options, ProgressListener listener) {
        return openStore(path, options, null, listener);
    }

    /**
     * Opens an encrypted store with its saved options or else the defaults, creating it if it is missing.
     *
     * @param path the store's folder
     * @param secret its key or passphrase, which may be closed as soon as this returns
     * @return its default namespace
     * @throws WrongKeyException if the store has another key, or is not encrypted
     */
    public static HashKV open(Path path, Secret secret) {
        return open(path, Options.of(""), secret);
    }

    /**
     * Does {@link #open(Path, Secret)} with options.
     *
     * @param path the store's folder
     * @param options how to open it; they must not name {@code key_file}
     * @param secret its key or passphrase
     * @return its default namespace
     */
    public static HashKV open(Path path, Options options, Secret secret) {
        return open(path, options, secret, Progress.NOBODY);
    }

    /**
     * Does {@link #open(Path, Options, Secret)}, and reports progress while the log is replayed.
     *
     * @param path the store's folder
     * @param options how to open it; they must not name {@code key_file}
     * @param secret its key or passphrase
     * @param listener receives progress reports, and may cancel the operation
     * @return its default namespace
     */
    public static HashKV open(Path path, Options options, Secret secret, ProgressListener listener) {
        return openStore(path, options, Objects.requireNonNull(secret, "secret"), listener);
    }

    private static HashKV openStore(Path path, Options options, Secret secret, ProgressListener listener) {
        try (Scratch scratch = Scratch.borrow(); NativeSecret key = NativeSecret.of(secret, scratch.arena())) {
            MemorySegment folder = Text.write(path, scratch.arena());
            MemorySegment text = Text.write(options.toString(), scratch.arena());
            Progress.report(listener, progress -> Downcall.OPEN_WITH_SECRET.call(
                    folder, text, key.pointer(), progress, MemorySegment.NULL, scratch.out));
            return new HashKV(Handle.ofStore(scratch.outPointer()), path.toAbsolutePath());
        }
    }

    /**
     * Changes the options that a store has {@linkplain #saveOptions() saved}. This works while the store is open, and
     * takes effect at each process's next open. Unlike an open, it may add or lower {@code max_size}.
     *
     * @param path the store's folder; a missing store is created unless the options forbid that
     * @param options the changes; the options that it does not name keep their saved values
     * @return the options of an open that names none
     * @throws InvalidOptionException if an option is unknown or has a bad value
     */
    public static Options configure(Path path, Options options) {
        return Tools.configure(path, options);
    }

    /**
     * Checks every file of a store, and changes nothing. This needs no key.
     *
     * @param path the store's folder
     * @return the findings; damage is listed there, not thrown
     */
    public static VerifyReport verify(Path path) {
        return verify(path, Progress.NOBODY);
    }

    /**
     * Does {@link #verify(Path)} and reports its progress.
     *
     * @param path the store's folder
     * @param listener receives progress reports, and may cancel the operation
     * @return the findings
     */
    public static VerifyReport verify(Path path, ProgressListener listener) {
        return Tools.verify(path, null, listener);
    }

    /**
     * Does {@link #verify(Path)} on an encrypted store, and also finds changes whose checksums were corrected.
     *
     * @param path the store's folder
     * @param secret its key or passphrase
     * @return the findings
     * @throws WrongKeyException if the store has another key, or is not encrypted
     */
    public static VerifyReport verify(Path path, Secret secret) {
        return verify(path, secret, Progress.NOBODY);
    }

    /**
     * Does {@link #verify(Path, Secret)} and reports its progress.
     *
     * @param path the store's folder
     * @param secret its key or passphrase
     * @param listener receives progress reports, and may cancel the operation
     * @return the findings
     */
    public static VerifyReport verify(Path path, Secret secret, ProgressListener listener) {
        return Tools.verify(path, Objects.requireNonNull(secret, "secret"), listener);
    }

    /**
     * Copies every undamaged record of a damaged store into a new store. The original is not changed.
     *
     * @param path the damaged store's folder
     * @param destination the new store's folder
     * @return what was saved and what was lost
     */
    public static RepairReport repair(Path path, Path destination) {
        return repair(path, destination, Progress.NOBODY);
    }

    /**
     * Does {@link #repair(Path, Path)} and reports its progress.
     *
     * @param path the damaged store's folder
     * @param destination the new store's folder
     * @param listener receives progress reports, and may cancel the operation
     * @return what was saved and what was lost
     */
    public static RepairReport repair(Path path, Path destination, ProgressListener listener) {
        return Tools.repair(path, destination, null, listener);
    }

    /**
     * Does {@link #repair(Path, Path)} on an encrypted store. The new store has the same key.
     *
     * @param path the damaged store's folder
     * @param destination the new store's folder
     * @param secret the damaged store's key or passphrase
     * @return what was saved and what was lost
     * @throws WrongKeyException if the store has another key, or is not encrypted
     */
    public static RepairReport repair(Path path, Path destination, Secret secret) {
        return repair(path, destination, secret, Progress.NOBODY);
    }

    /**
     * Does {@link #repair(Path, Path, Secret)} and reports its progress.
     *
     * @param path the damaged store's folder
     * @param destination the new store's folder
     * @param secret the damaged store's key or passphrase
     * @param listener receives progress reports, and may cancel the operation
     * @return what was saved and what was lost
     */
    public static RepairReport repair(Path path, Path destination, Secret secret, ProgressListener listener) {
        return Tools.repair(path, destination, Objects.requireNonNull(secret, "secret"), listener);
    }

    /**
     * Changes the key or passphrase of an encrypted store. This takes the same time for a store of any size, and works
     * while the store is open. After a crash, the store opens with either the old or the new secret. Old backups still
     * open with the old one.
     *
     * @param path the store's folder
     * @param oldSecret its present key or passphrase
     * @param newSecret the one that replaces it
     * @throws WrongKeyException if the store has another key, or is not encrypted
     */
    public static void rekey(Path path, Secret oldSecret, Secret newSecret) {
        Objects.requireNonNull(oldSecret, "oldSecret");
        Objects.requireNonNull(newSecret, "newSecret");
        Tools.rekey(path, oldSecret, newSecret);
    }

    /**
     * Copies a store into a new store that has new data keys. Use it to encrypt a plain store, and when a key may have
     * leaked. No writer may have the store open. The original is not changed.
     *
     * @param path the store's folder
     * @param destination the new store's folder
     * @param oldSecret the store's key or passphrase, or null if it is not encrypted
     * @param newSecret the new store's key or passphrase, or null for a copy that is not encrypted
     * @return the number of keys copied
     * @throws WrongKeyException if {@code oldSecret} does not match the store
     */
    public static long reencrypt(Path path, Path destination, Secret oldSecret, Secret newSecret) {
        return reencrypt(path, destination, oldSecret, newSecret, Progress.NOBODY);
    }

    /**
     * Does {@link #reencrypt(Path, Path, Secret, Secret)} and reports its progress.
     *
     * @param path the store's folder
     * @param destination the new store's folder
     * @param oldSecret the store's key or passphrase, or null if it is not encrypted
     * @param newSecret the new store's key or passphrase, or null for a copy that is not encrypted
     * @param listener receives progress reports, and may cancel the operation
     * @return the number of keys copied
     */
    public static long reencrypt(
            Path path, Path destination, Secret oldSecret, Secret newSecret, ProgressListener listener) {
        return Tools.reencrypt(path, destination, oldSecret, newSecret, listener);
    }

    /**
     * {@return the key under which a record is stored} Every method that takes a key works on it.
     *
     * @param id the record's id
     */
    public static byte[] recordKey(long id) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.RECORD_KEY.call(id, scratch.out);
            return Bytes.toArray(scratch.out.asSlice(0, RECORD_KEY_LEN));
        }
    }

    /** {@return the store's folder, as an absolute path} */
    public Path path() {
        return path;
    }

    /** {@return every option in force} */
    public Options options() {
        return describe(description -> Options.of(description.text("options")));
    }

    /**
     * Saves the options in force, except {@code create}, {@code read_only}, {@code file_mode} and {@code key_file}.
     * Every later open, in any language, uses them wherever it names none. An open that would add or lower
     * {@code max_size} is then refused; {@link #configure(Path, Options)} can change that option.
     */
    public void saveOptions() {
        Downcall.SAVE_OPTIONS.call(handle);
    }

    /** {@return the name of this namespace, which is empty for the default one} */
    public String namespaceName() {
        return describe(description -> description.text("namespace_name"));
    }

    /** {@return whether the store is encrypted} */
    public boolean isEncrypted() {
        return describe(description -> description.flag("is_encrypted"));
    }

    /** {@return whether the store has been closed} */
    public boolean isClosed() {
        return describe(description -> description.flag("is_closed"));
    }

    /**
     * Returns a separate set of keys in the same store, creating it if it is missing and the store is writable.
     *
     * @param name at most 255 bytes of UTF-8; names are flat, and the empty one is the default namespace
     * @return a handle that ends with the store, and whose own {@link #close()} does nothing
     */
    public HashKV namespace(String name) {
        return new HashKV(handle.namespace(name), path);
    }

    /** {@return the names of the namespaces in order, without the default one} */
    public List<String> namespaces() {
        return handle.namespaces();
    }

    /**
     * Removes a namespace with all its keys.
     *
     * @param name its name
     * @return whether it was there
     */
    public boolean dropNamespace(String name) {
        try (Scratch scratch = Scratch.borrow()) {
            return Downcall.DROP_NAMESPACE.call(handle, Text.write(name, scratch.arena()));
        }
    }

    /** Removes every key of this namespace, in one commit and constant time. */
    public void clear() {
        Downcall.CLEAR.call(handle);
    }

    /**
     * Applies a batch as one commit: all of it or, after a failure or a crash, none.
     *
     * @param batch the puts and deletes; it is left as it is
     */
    public void write(Batch batch) {
        batch.writeTo(handle);
    }

    /** {@return the whole store as it is now, taken in constant time} */
    public Snapshot snapshot() {
        return new Snapshot(handle.snapshot());
    }

    /** {@return a new transaction} Any number may be open at once. */
    public Transaction transaction() {
        return new Transaction(handle.transaction());
    }

    /**
     * Runs a function in a transaction and commits it. After a conflict it waits for a random time of up to 50 ms, and
     * runs the function again in a new transaction. So the function should have no effects outside the transaction.
     *
     * <p>If the function throws, the transaction is rolled back and the exception is passed on. If it commits or rolls
     * back the transaction itself, it is not run again.
     *
     * @param <T> the type of the result
     * @param work reads and writes through the transaction that it is given
     * @return the result of the function's last run
     * @throws ConflictException if all of 100 attempts conflict
     */
    public <T> T transact(Function<? super Transaction, ? extends T> work) {
        return Retry.onConflict(this, work);
    }

    /**
     * Starts a put of a value of any size, in bounded memory.
     *
     * @param key the key, which is unchanged until {@link ValueWriter#commit()}
     * @return a stream to close after use
     */
    public ValueWriter createValue(byte[] key) {
        return createValue(key, FOREVER);
    }

    /**
     * Starts a put of a value of any size that expires.
     *
     * @param key the key, which is unchanged until {@link ValueWriter#commit()}
     * @param ttl how long the value lives
     * @return a stream to close after use
     */
    public ValueWriter createValue(byte[] key, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.CREATE_VALUE.call(handle, scratch.key(key), (long) key.length, Times.ttlMs(ttl), scratch.out);
            return new ValueWriter(new Resource("value", scratch.outPointer(), handle));
        }
    }

    /**
     * Returns a view of this namespace as a map, which does not allow null keys or values. Its conditional writes are
     * atomic, also between processes. Its iterators read a snapshot, in no particular order. An unfinished iterator
     * holds its snapshot until it is garbage collected.
     *
     * @param <K> the type of the keys
     * @param <V> the type of the values
     * @param keys converts the keys; equal keys must have equal bytes
     * @param values converts the values
     * @return a live view
     */
    public <K, V> ConcurrentMap<K, V> asMap(Codec<K> keys, Codec<V> values) {
        return asMap(keys, values, FOREVER);
    }

    /**
     * Does {@link #asMap(Codec, Codec)} for entries that expire. Each write through the map restarts its key's time to
     * live, and a read does not.
     *
     * @param <K> the type of the keys
     * @param <V> the type of the values
     * @param keys converts the keys; equal keys must have equal bytes
     * @param values converts the values
     * @param ttl how long each written value lives
     * @return a live view
     */
    public <K, V> ConcurrentMap<K, V> asMap(Codec<K> keys, Codec<V> values, Duration ttl) {
        return new MapView<>(this, keys, values, ttl);
    }

    /** {@return the place after the last commit} It is ASCII text, and stays valid when a process restarts. */
    public String bookmark() {
        return handle.bookmark();
    }

    /**
     * Opens a feed of {@linkplain ChangeFilter#all() every synced change} after a bookmark. It waits with no timeout.
     *
     * @param after a bookmark of a store, a snapshot, a commit or a feed
     * @return a feed to close after use
     * @throws ChangesLostException if the bookmark is too old, or from another store or history
     * @throws InvalidArgumentException if the text is not a bookmark
     */
    public Changes changes(String after) {
        return changes(after, ChangeFilter.all(), FOREVER);
    }

    /**
     * Does {@link #changes(String)} with a timeout.
     *
     * @param after a bookmark
     * @param timeout an iteration ends after this long without a commit; it may be zero or {@link #FOREVER}
     * @return a feed to close after use
     */
    public Changes changes(String after, Duration timeout) {
        return changes(after, ChangeFilter.all(), timeout);
    }

    /**
     * Does {@link #changes(String)} with a filter.
     *
     * @param after a bookmark
     * @param filter selects the changes; a commit with no selected change is skipped
     * @return a feed to close after use
     */
    public Changes changes(String after, ChangeFilter filter) {
        return changes(after, filter, FOREVER);
    }

    /**
     * Does {@link #changes(String)} with a filter and a timeout.
     *
     * @param after a bookmark
     * @param filter selects the changes; a commit with no selected change is skipped
     * @param timeout an iteration ends after this long without a commit; it may be zero or {@link #FOREVER}
     * @return a feed to close after use
     */
    public Changes changes(String after, ChangeFilter filter, Duration timeout) {
        long timeoutMs = Times.timeoutMs(timeout);
        return new Changes(new Feed(filter.start(handle, after), handle), timeoutMs);
    }

    /** Returns once every commit so far would survive a power cut. */
    public void sync() {
        Downcall.SYNC.call(handle);
    }

    /** Removes overwritten, deleted and expired values from the disk. Other threads can read and write meanwhile. */
    public void compact() {
        compact(Progress.NOBODY);
    }

    /**
     * Does {@link #compact()} and reports its progress.
     *
     * @param listener receives progress reports, and may cancel the operation
     */
    public void compact(ProgressListener listener) {
        Progress.report(listener, progress ->
                Downcall.COMPACT_WITH_PROGRESS.call(handle, progress, MemorySegment.NULL));
    }

    /** Stops background compaction until {@link #resumeCompaction()}. */
    public void pauseCompaction() {
        Downcall.PAUSE_COMPACTION.call(handle);
    }

    /** Resumes background compaction. */
    public void resumeCompaction() {
        Downcall.RESUME_COMPACTION.call(handle);
    }

    /**
     * Makes a consistent copy of the whole store while writes continue. Repeating a backup copies only what is new. The
     * call fails if the destination has writes that this store lacks.
     *
     * @param destination the copy's folder
     * @return how much was copied
     */
    public BackupReport backup(Path destination) {
        return backup(destination, Progress.NOBODY);
    }

    /**
     * Does {@link #backup(Path)} and reports its progress.
     *
     * @param destination the copy's folder
     * @param listener receives progress reports, and may cancel the operation
     * @return how much was copied
     */
    public BackupReport backup(Path destination, ProgressListener listener) {
        return backup(Downcall.BACKUP, destination, listener);
    }

    /**
     * Does {@link #backup(Path)} even if the folder has writes that this store lacks. Those are lost.
     *
     * @param destination the copy's folder
     * @return how much was copied
     */
    public BackupReport forceBackup(Path destination) {
        return forceBackup(destination, Progress.NOBODY);
    }

    /**
     * Does {@link #forceBackup(Path)} and reports its progress.
     *
     * @param destination the copy's folder
     * @param listener receives progress reports, and may cancel the operation
     * @return how much was copied
     */
    public BackupReport forceBackup(Path destination, ProgressListener listener) {
        return backup(Downcall.FORCE_BACKUP, destination, listener);
    }

    private BackupReport backup(Downcall function, Path destination, ProgressListener listener) {
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment folder = Text.write(destination, scratch.arena());
            Progress.report(listener, progress ->
                    function.call(handle, folder, progress, MemorySegment.NULL, scratch.out));
            return Struct.take(scratch.outPointer(), Layouts.BACKUP_REPORT, BackupReport::read);
        }
    }

    /** {@return measurements of the whole store} */
    public Stats stats() {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.STATS.call(handle, scratch.out);
            return Struct.take(scratch.outPointer(), Layouts.STATS_REPORT, Stats::read);
        }
    }

    /**
     * Closes the store, and with it its namespaces, snapshots, transactions, cursors and feeds. On a handle from
     * {@link #namespace(String)} this does nothing.
     */
    @Override
    public void close() {
        handle.close();
    }

    private <T> T describe(Struct.Converter<T> converter) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.DESCRIBE.call(handle, scratch.out);
            return Struct.take(scratch.outPointer(), Layouts.DESCRIPTION, converter);
        }
    }
}
