package org.hashkv.kafka;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.file.Files;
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
import org.hashkv.Batch;
import org.hashkv.ClosedException;
import org.hashkv.CorruptionException;
import org.hashkv.HashKV;
import org.hashkv.HashKVException;
import org.hashkv.Options;
import org.hashkv.StoreReader;
import org.hashkv.StoreWriter;
import org.hashkv.Transaction;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * One task's hashkv store from open to close, and the rules that keep uncommitted writes from becoming state.
 *
 * <p>With transactional stores, writes wait in a transaction that commits together with the checkpoint. Otherwise
 * Kafka may not commit a store for as long as its task runs, so writes go straight to the log, behind a checkpoint
 * marked dirty. A crash leaves a prefix of the log, so no such write is ever found without its mark.
 *
 * <p>Guarded by the monitor of its {@link HashKVStore}, except where a field is volatile.
 */
final class Storage {
    private static final Logger LOG = LoggerFactory.getLogger(Storage.class);
    /** Roughly what a transaction spends on a write beside its key and value. */
    private static final int PENDING_WRITE_OVERHEAD_BYTES = 64;

    private final Settings settings;
    private final HashKV db;
    private final HashKV checkpoints;
    private Checkpoint checkpoint;
    private Position position;
    /** Null until the first write after a commit, so that an idle store holds no snapshot. */
    private Transaction pending;
    private volatile long pendingBytes;
    private volatile boolean open = true;
    private volatile boolean damaged;

    private Storage(Settings settings, HashKV db, Checkpoint checkpoint) {
        this.settings = settings;
        this.db = db;
        this.checkpoint = checkpoint;
        checkpoints = db.namespace(Checkpoint.NAMESPACE);
        position = checkpoint.position().copy();
    }

    static Storage open(Settings settings, Options options) {
        return Recovery.open(settings, options, (db, checkpoint) -> new Storage(settings, db, checkpoint));
    }

    boolean isOpen() {
        return open;
    }

    StoreReader reader(IsolationLevel level) {
        return pending == null || level == IsolationLevel.READ_COMMITTED ? db : pending;
    }

    /** The position of what {@link #reader} shows. The uncommitted one is live: writers advance it in place. */
    Position position(IsolationLevel level) {
        return pending != null && level == IsolationLevel.READ_COMMITTED ? checkpoint.position() : position;
    }

    Long committedOffset(TopicPartition partition) {
        return checkpoint.offsets().get(partition);
    }

    long pendingBytes() {
        return pendingBytes;
    }

    /** A null value deletes the key. */
    void write(byte[] key, byte[] value) {
        StoreWriter writer = writer();
        if (value == null) {
            writer.delete(key);
        } else {
            writer.put(key, value);
        }
        if (pending != null) {
            pendingBytes += PENDING_WRITE_OVERHEAD_BYTES + key.length + (value == null ? 0L : value.length);
        }
    }

    private StoreWriter writer() {
        if (!settings.transactional()) {
            if (!checkpoint.dirty()) {
                save(checkpoint.withDirty(true));
            }
            return db;
        }
        if (pending == null) {
            pending = db.transaction();
        }
        return pending;
    }

    /** Kafka passes no offsets for a store without a changelog, and for one whose offsets it no longer trusts. */
    void commit(Map<TopicPartition, Long> offsets) {
        if (isAdoptingCheckpointFile()) {
            return;
        }
        Checkpoint base = offsets.isEmpty() ? checkpoint.withoutOffsets() : checkpoint;
        Checkpoint next = base.advancedTo(offsets, position).withDirty(false);
        if (pending != null) {
            // If this fails, the finished transaction stays, and no later commit can claim the writes that it lost.
            pending.namespace(Checkpoint.NAMESPACE).put(Checkpoint.KEY, next.encode());
            pending.commit();
            checkpoint = next;
            endTransaction();
        } else if (!next.equals(checkpoint)) {
            save(next);
        }
        if (settings.wrapping().hidesOffsets()) {
            // Kafka's file of offsets must not survive a power cut that the data does not.
            db.sync();
        }
    }

    void flush() {
        if (settings.wrapping().hidesOffsets()) {
            commit(Map.of());
        }
    }

    /**
     * Before 4.3, Kafka kept offsets in this file. It commits them to whichever store now has the name, and then
     * deletes the file. They describe the store that was there before: believing them would skip the restore.
     */
    private boolean isAdoptingCheckpointFile() {
        return Files.exists(settings.files().taskOffsets());
    }

    /** Changelog records are already committed, so each batch goes to the log at once, with its offsets. */
    void restore(Collection<ConsumerRecord<byte[], byte[]>> records) {
        if (pending != null) {
            // An active task has become a standby. Whatever of these writes Kafka committed is in the changelog.
            endTransaction();
            position = checkpoint.position().copy();
        }
        Map<TopicPartition, Long> offsets = new HashMap<>();
        try (Batch batch = new Batch()) {
            for (ConsumerRecord<byte[], byte[]> record : records) {
                add(batch, record);
                offsets.put(new TopicPartition(record.topic(), record.partition()), record.offset());
                ChangelogRecordDeserializationHelper.applyChecksAndUpdatePosition(
                        record, settings.logsPosition(), position);
            }
            Checkpoint next = checkpoint.advancedTo(offsets, position);
            db.write(batch.selectNamespace(Checkpoint.NAMESPACE).put(Checkpoint.KEY, next.encode()));
            checkpoint = next;
        }
    }

    private void add(Batch batch, ConsumerRecord<byte[], byte[]> record) {
        byte[] value = record.value();
        if (record.key() == null) {
            // A table's input topic may serve as its changelog, and the table skipped this record too.
            return;
        }
        if (value == null) {
            batch.delete(record.key());
        } else {
            batch.put(record.key(), asItWasPut(value, record.timestamp()));
        }
    }

    /** Kafka adds a timestamp if it can see the store's marker, whatever kind of values the store was built for. */
    private byte[] asItWasPut(byte[] restored, long timestamp) {
        if (settings.restoresTimestamps() == settings.timestamped()) {
            return restored;
        }
        return settings.timestamped()
                ? ByteBuffer.allocate(Long.BYTES + restored.length).putLong(timestamp).put(restored).array()
                : Arrays.copyOfRange(restored, Long.BYTES, restored.length);
    }

    private void save(Checkpoint next) {
        checkpoints.put(Checkpoint.KEY, next.encode());
        checkpoint = next;
    }

    private void endTransaction() {
        pending.close();
        pending = null;
        pendingBytes = 0;
    }

    /** Puts a failure in Kafka's terms. Damage is remembered, so that a restart does not run into it again. */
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

    /** Commits nothing: Kafka closes a store in the same way whether or not its task has failed. */
    void close() {
        open = false;
        try {
            try (db) {
                if (pending != null) {
                    endTransaction();
                }
            } finally {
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
