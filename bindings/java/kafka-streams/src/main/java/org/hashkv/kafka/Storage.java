package org.hashkv.kafka;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.Collection;
import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.errors.StreamsException;
import org.apache.kafka.streams.processor.internals.ChangelogRecordDeserializationHelper;
import org.apache.kafka.streams.query.Position;
import org.hashkv.ClosedException;
import org.hashkv.CorruptionException;
import org.hashkv.HashKV;
import org.hashkv.HashKVException;
import org.hashkv.Stats;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * One task's hashkv store from open to close, and the rules that keep uncommitted writes from becoming state.
 *
 * <p>With transactional stores, writes are buffered and then committed together with the checkpoint. Otherwise Kafka
 * might never commit the store while its task runs, so writes go straight to the log, after a checkpoint that is marked
 * dirty. A crash preserves a prefix of the log, so if such a write survives, the dirty mark does too.
 *
 * <p>Guarded by the monitor of its {@link Backend}, except where a field is volatile.
 */
final class Storage {
    private static final Logger LOG = LoggerFactory.getLogger(Storage.class);

    private final Settings settings;
    private final HashKV db;
    private final Layout layout;
    private final Namespaces namespaces;
    private Checkpoint checkpoint;
    private Position position;
    private long streamTime;
    /** The segments before this one have been dropped. */
    private long firstKeptSegment = Long.MIN_VALUE;
    /** Null until the first write after a commit. */
    private volatile PendingWrites pending;
    private volatile boolean open = true;
    private volatile boolean damaged;

    private Storage(Settings settings, HashKV db, Checkpoint checkpoint) {
        this.settings = settings;
        this.db = db;
        this.checkpoint = checkpoint;
        layout = settings.layout();
        namespaces = new Namespaces(db);
        position = checkpoint.position().copy();
        streamTime = checkpoint.streamTime();
    }

    static Storage open(Settings settings) {
        return Recovery.open(settings, (db, checkpoint) -> new Storage(settings, db, checkpoint));
    }

    boolean isOpen() {
        return open;
    }

    Wrapping wrapping() {
        return settings.wrapping();
    }

    /** Needs no lock. */
    Stats stats() {
        return db.stats();
    }

    /** Needs no lock, and leaves out the pending writes. */
    long countEntries() {
        return namespaces.countKeys(layout::countsKeysOf);
    }

    long[] segments() {
        return namespaces.segments();
    }

    Entries entries(IsolationLevel level) {
        return pending == null || level == IsolationLevel.READ_COMMITTED ? namespaces : pending;
    }

    /** The stream time of what {@link #entries} shows. */
    long streamTime(IsolationLevel level) {
        return pending != null && level == IsolationLevel.READ_COMMITTED ? checkpoint.streamTime() : streamTime;
    }

    /** The position of what {@link #entries} shows. The uncommitted one is live: writers advance it in place. */
    Position position(IsolationLevel level) {
        return pending != null && level == IsolationLevel.READ_COMMITTED ? checkpoint.position() : position;
    }

    Long committedOffset(TopicPartition partition) {
        return checkpoint.offsets().get(partition);
    }

    /** Needs no lock. */
    long pendingBytes() {
        PendingWrites writes = pending;
        return writes == null ? 0 : writes.bytes();
    }

    /** A null value deletes the key. Returns false, and does nothing, if the key has expired. */
    boolean write(byte[] key, byte[] value) {
        if (key.length > HashKV.MAX_KEY_LEN) {
            // Check now: the engine would reject a buffered write only at the commit, and fail the whole commit.
            throw new ProcessorStateException("store " + settings.name() + ": the key has " + key.length
                    + " bytes, and the limit is " + HashKV.MAX_KEY_LEN);
        }
        long time = Math.max(streamTime, layout.time(key));
        boolean live = layout.write(beginWrite(), key, value, time);
        streamTime = time;
        dropExpired();
        return live;
    }

    private Entries beginWrite() {
        if (!settings.transactional()) {
            if (!checkpoint.dirty()) {
                save(checkpoint.withDirty(true));
            }
            return namespaces;
        }
        if (pending == null) {
            pending = new PendingWrites(db, namespaces);
        }
        return pending;
    }

    /** Drops expired segments, but not during a transaction, whose rollback would move stream time back. */
    private void dropExpired() {
        long firstLiveSegment = layout.firstLiveSegment(streamTime);
        if (pending == null && firstLiveSegment > firstKeptSegment) {
            namespaces.dropIf(namespace -> layout.hasExpired(namespace, streamTime));
            firstKeptSegment = firstLiveSegment;
        }
    }

    /** Kafka passes no offsets for a store without a changelog, and for one whose offsets it no longer trusts. */
    void commit(Map<TopicPartition, Long> offsets) {
        if (isAdoptingCheckpointFile()) {
            return;
        }
        Checkpoint base = offsets.isEmpty() ? checkpoint.withoutOffsets() : checkpoint;
        Checkpoint next = base.advancedTo(offsets, position, streamTime).withDirty(false);
        if (pending != null) {
            pending.commit(next);
            checkpoint = next;
            endTransaction();
            dropExpired();
        } else if (!next.equals(checkpoint)) {
            save(next);
        }
        if (settings.wrapping().hidesOffsets()) {
            // Sync first, so that after a power cut Kafka's offset file is never ahead of the data.
            db.sync();
        }
    }

    void flush() {
        if (settings.wrapping().hidesOffsets()) {
            commit(Map.of());
        }
    }

    /**
     * Whether Kafka is migrating the offset file of a release before 4.3. Kafka commits those offsets to whichever
     * store now has the name, and then deletes the file. They describe the previous store, so accepting them would
     * wrongly skip the restore.
     */
    private boolean isAdoptingCheckpointFile() {
        return KafkaVersion.STORES_KEEP_OFFSETS && settings.files().taskOffsets().fileExists();
    }

    /** Changelog records are already committed, so each batch goes to the log at once, with its offsets. */
    void restore(Collection<ConsumerRecord<byte[], byte[]>> records) {
        if (pending != null) {
            // An active task has become a standby. Discard its writes: those that Kafka committed are in the changelog.
            endTransaction();
            position = checkpoint.position().copy();
            streamTime = checkpoint.streamTime();
        }
        for (ConsumerRecord<byte[], byte[]> record : records) {
            streamTime = record.key() == null ? streamTime : Math.max(streamTime, layout.time(record.key()));
        }
        Map<TopicPartition, Long> offsets = new HashMap<>();
        try (PendingWrites batch = new PendingWrites(db, namespaces)) {
            for (ConsumerRecord<byte[], byte[]> record : records) {
                add(batch, record);
                offsets.put(new TopicPartition(record.topic(), record.partition()), record.offset());
                ChangelogRecordDeserializationHelper.applyChecksAndUpdatePosition(
                        record, settings.logsPosition(), position);
            }
            Checkpoint next = checkpoint.advancedTo(offsets, position, streamTime);
            batch.commit(next);
            checkpoint = next;
        }
        dropExpired();
    }

    private void add(Entries batch, ConsumerRecord<byte[], byte[]> record) {
        // A table's input topic may serve as its changelog. The table skips records without a key, so do the same.
        if (record.key() != null) {
            byte[] value = record.value() == null ? null : toStoredFormat(record.value(), record.timestamp());
            layout.write(batch, record.key(), value, streamTime);
        }
    }

    /**
     * Converts a restored value to the store's format. Kafka adds a timestamp whenever it sees the store's marker
     * interface, even if the store was built for plain values.
     */
    private byte[] toStoredFormat(byte[] restored, long timestamp) {
        if (settings.restoresTimestamps() == settings.timestamped()) {
            return restored;
        }
        return settings.timestamped()
                ? ByteBuffer.allocate(Long.BYTES + restored.length).putLong(timestamp).put(restored).array()
                : Arrays.copyOfRange(restored, Long.BYTES, restored.length);
    }

    private void save(Checkpoint next) {
        namespaces.put(Checkpoint.NAMESPACE, Checkpoint.KEY, next.encode());
        checkpoint = next;
    }

    private void endTransaction() {
        pending.close();
        pending = null;
    }

    /**
     * Converts a failure to a Kafka exception. Corruption is recorded, so that closing deletes the store if a changelog
     * can rebuild it.
     */
    StreamsException failure(HashKVException cause) {
        if (cause instanceof ClosedException) {
            return closed(settings.name());
        }
        if (cause instanceof CorruptionException) {
            damaged = true;
        }
        return new ProcessorStateException("store " + settings.name() + ": " + cause.getMessage(), cause);
    }

    static InvalidStateStoreException closed(String store) {
        return new InvalidStateStoreException("store " + store + " is closed; it may have moved to another instance");
    }

    /** Closes the store without committing, because Kafka makes the same call whether or not the task has failed. */
    void close() {
        open = false;
        try {
            try (db) {
                if (pending != null) {
                    endTransaction();
                }
            } finally {
                if (settings.parksOffsets()) {
                    settings.files().taskOffsets().park();
                }
                if (damaged && settings.hasChangelog()) {
                    LOG.warn("Deleting the damaged store in {}, to be rebuilt", settings.files().own());
                    Utils.delete(settings.files().own().toFile());
                }
            }
        } catch (HashKVException | IOException e) {
            throw new ProcessorStateException("cannot close store " + settings.name() + ": " + e.getMessage(), e);
        }
    }
}
