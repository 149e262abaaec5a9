package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.util.Map;
import java.util.Set;
import java.util.function.BiFunction;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.errors.TaskCorruptedException;
import org.hashkv.CorruptionException;
import org.hashkv.HashKV;
import org.hashkv.HashKVException;
import org.hashkv.NotAStoreException;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Opens a task's store. If Kafka could not correctly update its contents from the changelog, it is emptied. */
final class Recovery {
    private static final Logger LOG = LoggerFactory.getLogger(Recovery.class);

    private final Settings settings;
    private final StoreFiles files;
    /** Whether Kafka had the store's offsets in a file when recovery began. */
    private final boolean hadOffsets;

    private Recovery(Settings settings) throws IOException {
        this.settings = settings;
        files = settings.files();
        hadOffsets = settings.wrapping().hidesOffsets() && files.hasStoreOffsets();
    }

    /** Opens the store, and passes it and its checkpoint to {@code owner}, which must close it later. */
    static <T> T open(Settings settings, BiFunction<HashKV, Checkpoint, T> owner) {
        try {
            return new Recovery(settings).open(owner);
        } catch (HashKVException | IOException e) {
            throw new ProcessorStateException("cannot open store " + settings.name() + ": " + e.getMessage(), e);
        }
    }

    private <T> T open(BiFunction<HashKV, Checkpoint, T> owner) throws IOException {
        if (!settings.wrapping().hidesOffsets()) {
            files.forgetStoreOffsets();
        } else if (KafkaVersion.STORES_KEEP_OFFSETS) {
            LOG.warn("A decorator of store {} does not pass on managesOffsets, committedOffset and commit. The store "
                    + "cannot be transactional, and needs KafkaStreams.cleanUp() before a switch back to RocksDB",
                    settings.name());
        }
        if (files.hasSibling()) {
            files.takeOver(mayBeTheOnlyCopy());
        }
        files.deleteRetired();
        Files.createDirectories(files.own().getParent());
        try {
            return openAndRecover(owner);
        } catch (CorruptionException | NotAStoreException e) {
            // A crash while Kafka is wiping the task's directory also causes these errors. A wrong or missing key
            // is a WrongKeyException, which must never lead to a rebuild.
            if (!settings.hasChangelog()) {
                throw e;
            }
            LOG.warn("Rebuilding store {} from its changelog: {}", settings.name(), e.getMessage());
            files.forgetStoreOffsets();
            Utils.delete(files.own().toFile());
            return openAndRecover(owner);
        }
    }

    /**
     * Whether our store must be kept although the built-in one exists too. The first release left the built-in store in
     * place, so either may be the newer one, and without a changelog ours cannot be rebuilt.
     */
    private boolean mayBeTheOnlyCopy() {
        if (settings.hasChangelog() || !Files.exists(files.own())) {
            return false;
        }
        try (HashKV db = HashKV.open(files.own(), settings.options())) {
            Checkpoint saved = load(db);
            return saved != null && saved.legacy();
        }
    }

    private <T> T openAndRecover(BiFunction<HashKV, Checkpoint, T> owner) throws IOException {
        HashKV db = HashKV.open(files.own(), settings.options());
        try {
            Checkpoint checkpoint = recover(db);
            if (settings.parksOffsets()) {
                files.taskOffsets().unpark();
            } else if (hadOffsets && !files.hasStoreOffsets()) {
                throw staleOffsetsError();
            }
            return owner.apply(db, checkpoint);
        } catch (RuntimeException | IOException e) {
            Utils.closeQuietly(db, settings.name());
            throw e;
        }
    }

    /**
     * Returns the exception for offsets that recovery discarded after Kafka had already read them. Kafka responds by
     * restarting a task, but it does not restart a global store.
     */
    private RuntimeException staleOffsetsError() {
        ProcessorStateException problem = new ProcessorStateException(
                "store " + settings.name() + " lacks the data that Kafka has offsets for; the next start rebuilds it");
        return KafkaVersion.STORES_KEEP_OFFSETS
                ? new TaskCorruptedException(Set.of(settings.task()), problem) : problem;
    }

    private Checkpoint recover(HashKV db) throws IOException {
        Checkpoint saved = load(db);
        if (saved == null) {
            files.forgetStoreOffsets();
            return save(db, Checkpoint.empty(settings.timestamped(), settings.layout()));
        }
        if (saved.legacy()) {
            if (settings.hasChangelog() && !settings.restoresTimestamps()) {
                return discard(db, saved, "it may have been restored wrongly through its decorator");
            }
            // The first release marked every store as timestamped, except a plain one without a decorator.
            boolean misjudged = !settings.hasChangelog() && saved.timestamped() && !settings.wrapping().bare();
            saved = save(db, saved.upgraded(misjudged ? settings.timestamped() : saved.timestamped()));
        }
        String problem = mismatch(saved);
        if (problem != null) {
            if (!settings.hasChangelog()) {
                throw new ProcessorStateException("cannot open store " + settings.name() + ": " + problem
                        + "; build it as before, or delete " + files.own());
            }
            return discard(db, saved, problem);
        }
        if (!settings.wrapping().hidesOffsets()) {
            saved = adoptParkedOffsets(db, saved);
        }
        if (settings.exactlyOnce() && (saved.dirty() || hasDataWithoutOffsets(db, saved))) {
            return discard(db, saved, "it may hold writes that were never committed");
        }
        if (!KafkaVersion.STORES_KEEP_OFFSETS && hasDataWithoutOffsets(db, saved)) {
            return discard(db, saved, "Kafka has no offset for it, and will replay the whole changelog");
        }
        return saved;
    }

    private String mismatch(Checkpoint saved) {
        if (!saved.layout().equals(settings.layout().description())) {
            return "it holds " + (saved.layout().isEmpty() ? "keys and values" : saved.layout());
        }
        if (saved.timestamped() != settings.timestamped()) {
            return "it holds values " + (saved.timestamped() ? "with" : "without") + " timestamps";
        }
        return null;
    }

    /** Moves parked offsets into the checkpoint. This avoids a full restore after an upgrade to Kafka 4.3 or later. */
    private Checkpoint adoptParkedOffsets(HashKV db, Checkpoint saved) throws IOException {
        Map<TopicPartition, Long> parked = files.taskOffsets().parked();
        return parked.isEmpty() ? saved : save(db, saved.advancedTo(parked, saved.position(), saved.streamTime()));
    }

    /**
     * Whether the store has data and a changelog, but no offsets. Kafka commits a corrupted task without offsets,
     * including its aborted writes, and may crash before it wipes the task.
     */
    private boolean hasDataWithoutOffsets(HashKV db, Checkpoint saved) {
        boolean hasOffsets = settings.wrapping().hidesOffsets() ? hadOffsets : !saved.offsets().isEmpty();
        return settings.hasChangelog() && !hasOffsets && db.stats().keys() > 1;
    }

    private Checkpoint discard(HashKV db, Checkpoint saved, String reason) throws IOException {
        LOG.warn("Emptying the store in {}: {}", files.own(), reason);
        // Remove the offsets first, so that a crash between these steps cannot leave offsets for deleted data.
        files.forgetStoreOffsets();
        save(db, saved.withoutOffsets().withDirty(true));
        db.clear();
        new Namespaces(db).dropIf(name -> !name.equals(Checkpoint.NAMESPACE));
        return save(db, Checkpoint.empty(settings.timestamped(), settings.layout()));
    }

    private Checkpoint load(HashKV db) {
        byte[] saved = db.namespace(Checkpoint.NAMESPACE).get(Checkpoint.KEY);
        return saved == null ? null : Checkpoint.decode(saved, settings.name());
    }

    private static Checkpoint save(HashKV db, Checkpoint checkpoint) {
        db.namespace(Checkpoint.NAMESPACE).put(Checkpoint.KEY, checkpoint.encode());
        return checkpoint;
    }
}
