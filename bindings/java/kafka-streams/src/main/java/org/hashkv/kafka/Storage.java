package org.hashkv.kafka;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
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
import org.hashkv.NotAStoreException;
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
    private static final String CHECKPOINT_NAMESPACE = "kafka-streams";
    private static final byte[] CHECKPOINT_KEY = "checkpoint".getBytes(StandardCharsets.US_ASCII);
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

    private Storage(Settings settings, HashKV db) {
        this.settings = settings;
        this.db = db;
        checkpoints = db.namespace(CHECKPOINT_NAMESPACE);
        byte[] saved = checkpoints.get(CHECKPOINT_KEY);
        if (saved == null) {
            checkpoint = Checkpoint.empty(settings.timestamped());
        } else {
            checkpoint = Checkpoint.decode(saved, settings.name());
            discardUnusableData();
        }
        position = checkpoint.position().copy();
    }

    static Storage open(Settings settings, Options options) {
        try {
            Files.createDirectories(settings.storeDirectory().getParent());
            try {
                return openAsItIs(settings, options);
            } catch (CorruptionException | NotAStoreException e) {
                // Also what is left when the process dies while Kafka is wiping the task's directory.
                if (!settings.hasChangelog()) {
                    throw e;
                }
                LOG.warn("Rebuilding store {} from its changelog: {}", settings.name(), e.getMessage());
                Utils.delete(settings.storeDirectory().toFile());
                return openAsItIs(settings, options);
            }
        } catch (HashKVException | IOException e) {
            throw new ProcessorStateException("cannot open store " + settings.name() + ": " + e.getMessage(), e);
        }
    }

    private static Storage openAsItIs(Settings settings, Options options) {
        HashKV db = HashKV.open(settings.storeDirectory(), options);
        try {
            return new Storage(settings, db);
        } catch (RuntimeException e) {
            Utils.closeQuietly(db, settings.name());
            throw e;
        }
    }

    private void discardUnusableData() {
        if (checkpoint.timestamped() != settings.timestamped()) {
            String problem = "it holds values " + (checkpoint.timestamped() ? "with" : "without") + " timestamps";
            if (!settings.hasChangelog()) {
                throw new ProcessorStateException("cannot open store " + settings.name() + ": " + problem
                        + "; build it as before, or delete " + settings.storeDirectory());
            }
            discard(problem);
        } else if (settings.exactlyOnce() && (checkpoint.dirty() || isDisowned())) {
            discard("it may hold writes that were never committed");
        }
    }

    /** Kafka commits a corrupted task without offsets, aborted writes and all, and may die before it wipes it. */
    private boolean isDisowned() {
        return settings.hasChangelog() && checkpoint.offsets().isEmpty() && db.count() > 0;
    }

    private void discard(String reason) {
        LOG.warn("Emptying the store in {}: {}", settings.storeDirectory(), reason);
        // Offsets first: a crash between these steps must not leave them to vouch for data that is gone.
        save(checkpoint.withoutOffsets().withDirty(true));
        db.clear();
        save(Checkpoint.empty(settings.timestamped()));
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
            pending.namespace(CHECKPOINT_NAMESPACE).put(CHECKPOINT_KEY, next.encode());
            pending.commit();
            checkpoint = next;
            endTransaction();
        } else if (!next.equals(checkpoint)) {
            save(next);
        }
    }

    /**
     * Before 4.3, Kafka kept offsets in this file. It commits them to whichever store now has the name, and then
     * deletes the file. They describe the store that was there before: believing them would skip the restore.
     */
    private boolean isAdoptingCheckpointFile() {
        return Files.exists(settings.taskDirectory().resolve(".checkpoint"));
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
            db.write(batch.selectNamespace(CHECKPOINT_NAMESPACE).put(CHECKPOINT_KEY, next.encode()));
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
        } else if (settings.hasChangelog() && !settings.timestamped()) {
            // Kafka saw the timestamp marker and put one in front, though the builder asked for plain values.
            batch.put(record.key(), Arrays.copyOfRange(value, Long.BYTES, value.length));
        } else {
            batch.put(record.key(), value);
        }
    }

    private void save(Checkpoint next) {
        checkpoints.put(CHECKPOINT_KEY, next.encode());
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
                    LOG.warn("Deleting the damaged store in {}, to be rebuilt", settings.storeDirectory());
                    Utils.delete(settings.storeDirectory().toFile());
                }
            }
        } catch (HashKVException | IOException e) {
            throw new ProcessorStateException("cannot close store " + settings.name() + ": " + e.getMessage(), e);
        }
    }
}
