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
import org.hashkv.Batch;
import org.hashkv.ClosedException;
import org.hashkv.CorruptionException;
import org.hashkv.HashKV;
import org.hashkv.HashKVException;
import org.hashkv.Stats;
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
 * <p>Guarded by the monitor of its {@link Backend}, except where a field is volatile.
 */
final class Storage {
    private static final Logger LOG = LoggerFactory.getLogger(Storage.class);
    /** Roughly what a transaction spends on a write beside its key and value. */
    private static final int PENDING_WRITE_OVERHEAD_BYTES = 64;

    private final Settings settings;
    private final HashKV db;
    private final Layout layout;
    private final Namespaces namespaces;
    private Checkpoint checkpoint;
    private Position position;
    private long streamTime;
    /** The segments before this one have been dropped. */
    private long firstKeptSegment = Long.MIN_VALUE;
    /** Null until the first write after a commit, so that an idle store holds no snapshot. */
    private Transaction pending;
    private final Map<String, Transaction> pendingNamespaces = new HashMap<>();
    private volatile long pendingBytes;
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

    /** Needs no lock. One of the keys is the checkpoint's. */
    long entries() {
        return (stats().keys() - 1) / layout.copies();
    }

    boolean has(String namespace) {
        return namespaces.has(namespace);
    }

    long[] segments() {
        return namespaces.segments();
    }

    StoreReader reader(IsolationLevel level, String namespace) {
        return pending == null || level == IsolationLevel.READ_COMMITTED
                ? namespaces.get(namespace) : pending(namespace);
    }

    /** The stream time of what {@link #reader} shows. */
    long streamTime(IsolationLevel level) {
        return pending != null && level == IsolationLevel.READ_COMMITTED ? checkpoint.streamTime() : streamTime;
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

    /** A null value deletes the key. Returns false, and does nothing, if the key has expired. */
    boolean write(byte[] key, byte[] value) {
        long time = Math.max(streamTime, layout.time(key));
        boolean live = layout.place(key, time, (namespace, stored) -> write(namespace, stored, value));
        streamTime = time;
        dropExpired();
        return live;
    }

    private void write(String namespace, byte[] key, byte[] value) {
        StoreWriter writer = writer(namespace);
        if (value == null) {
            writer.delete(key);
        } else {
            writer.put(key, value);
        }
        if (pending != null) {
            pendingBytes += PENDING_WRITE_OVERHEAD_BYTES + key.length + (value == null ? 0L : value.length);
        }
    }

    private StoreWriter writer(String namespace) {
        namespaces.add(namespace);
        if (!settings.transactional()) {
            if (!checkpoint.dirty()) {
                save(checkpoint.withDirty(true));
            }
            return namespaces.get(namespace);
        }
        if (pending == null) {
            pending = db.transaction();
        }
        return pending(namespace);
    }

    private Transaction pending(String namespace) {
        return pendingNamespaces.computeIfAbsent(namespace, pending::namespace);
    }

    /** Waits for the end of a transaction, which may yet take its stream time back. */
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
            // If this fails, the finished transaction stays, and no later commit can claim the writes that it lost.
            pending.namespace(Checkpoint.NAMESPACE).put(Checkpoint.KEY, next.encode());
            pending.commit();
            checkpoint = next;
            endTransaction();
            dropExpired();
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
        return KafkaVersion.STORES_KEEP_OFFSETS && settings.files().taskOffsets().fileExists();
    }

    /** Changelog records are already committed, so each batch goes to the log at once, with its offsets. */
    void restore(Collection<ConsumerRecord<byte[], byte[]>> records) {
        if (pending != null) {
            // An active task has become a standby. Whatever of these writes Kafka committed is in the changelog.
            endTransaction();
            position = checkpoint.position().copy();
            streamTime = checkpoint.streamTime();
        }
        for (ConsumerRecord<byte[], byte[]> record : records) {
            streamTime = record.key() == null ? streamTime : Math.max(streamTime, layout.time(record.key()));
        }
        Map<TopicPartition, Long> offsets = new HashMap<>();
        try (Batch batch = new Batch()) {
            for (ConsumerRecord<byte[], byte[]> record : records) {
                add(batch, record);
                offsets.put(new TopicPartition(record.topic(), record.partition()), record.offset());
                ChangelogRecordDeserializationHelper.applyChecksAndUpdatePosition(
                        record, settings.logsPosition(), position);
            }
            Checkpoint next = checkpoint.advancedTo(offsets, position, streamTime);
            db.write(batch.selectNamespace(Checkpoint.NAMESPACE).put(Checkpoint.KEY, next.encode()));
            checkpoint = next;
        }
        dropExpired();
    }

    private void add(Batch batch, ConsumerRecord<byte[], byte[]> record) {
        byte[] value = record.value();
        if (record.key() == null) {
            // A table's input topic may serve as its changelog, and the table skipped this record too.
            return;
        }
        layout.place(record.key(), streamTime, (namespace, key) -> {
            namespaces.add(namespace);
            batch.selectNamespace(namespace);
            if (value == null) {
                batch.delete(key);
            } else {
                batch.put(key, asItWasPut(value, record.timestamp()));
            }
        });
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
        namespaces.get(Checkpoint.NAMESPACE).put(Checkpoint.KEY, next.encode());
        checkpoint = next;
    }

    private void endTransaction() {
        pending.close();
        pending = null;
        pendingNamespaces.clear();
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
