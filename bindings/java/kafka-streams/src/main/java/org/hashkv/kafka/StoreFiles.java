package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.util.List;
import java.util.Set;
import org.apache.kafka.common.utils.Utils;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * What a task's directory holds under one store's name: our store, the built-in one, and Kafka's notes about either.
 *
 * <p>A store that lay unused cannot catch up, since a changelog drops its tombstones. So the built-in store, the
 * sibling, is retired before ours opens. That also covers the way back, on which none of this code runs: a sibling
 * that is there again has been in use since, and ours is the stale one.
 *
 * <p>Each step is atomic and durable before the next, so that either kind of store can start after a crash.
 *
 * @param changelog the topic from which Kafka can rebuild the store, or null
 */
record StoreFiles(Path task, String name, Layout layout, String changelog) {
    /** The built-in window and session stores lie beside these, under their own names. */
    static final Set<String> SHARED_DIRECTORIES = Set.of("hashkv", "hashkv-retired", "rocksdb");

    private static final Logger LOG = LoggerFactory.getLogger(StoreFiles.class);

    Path own() {
        return task.resolve("hashkv").resolve(name);
    }

    private Path sibling() {
        return layout.builtInDirectory(task, name);
    }

    TaskOffsets taskOffsets() {
        return new TaskOffsets(task, changelog);
    }

    /** Where Kafka, since 4.3, keeps the offsets of a store that it cannot ask for them. */
    private Path storeOffsets() {
        return task.resolve(".checkpoint_" + name);
    }

    boolean hasSibling() {
        return Files.exists(sibling());
    }

    boolean hasStoreOffsets() throws IOException {
        return KafkaVersion.STORES_KEEP_OFFSETS ? Files.exists(storeOffsets()) : taskOffsets().exist();
    }

    /** Must come before the data goes: an offset without its data would make Kafka skip the restore. */
    void forgetStoreOffsets() throws IOException {
        if (Files.deleteIfExists(storeOffsets())) {
            Utils.flushDir(task);
        }
        if (!KafkaVersion.STORES_KEEP_OFFSETS) {
            taskOffsets().forget();
        }
    }

    /** Ours goes first: the sibling is the only sign that it is stale. */
    void takeOver(boolean keepOwn) throws IOException {
        forgetStoreOffsets();
        taskOffsets().forget();
        Files.deleteIfExists(task.resolve(name + ".position"));
        if (!keepOwn && Files.exists(own())) {
            retire(own());
        }
        retire(sibling());
    }

    /** Moves a store out of use in one step. Half of one, left by a deletion that was cut short, might still open. */
    private void retire(Path store) throws IOException {
        Path retired = retired(store);
        Utils.delete(retired.toFile());
        Files.createDirectories(retired.getParent());
        Files.move(store, retired, StandardCopyOption.ATOMIC_MOVE);
        Utils.flushDir(store.getParent());
        if (changelog == null) {
            LOG.warn("Store {} has changed its kind and has no changelog. Its old state is now in {}", name, retired);
        } else {
            LOG.info("Store {} has changed its kind. Dropping the old state in {}", name, store);
        }
    }

    /** Keeps what no changelog could bring back. */
    void deleteRetired() throws IOException {
        if (changelog != null) {
            for (Path store : List.of(own(), sibling())) {
                Utils.delete(retired(store).toFile());
            }
        }
    }

    private Path retired(Path store) {
        return task.resolve("hashkv-retired").resolve(task.relativize(store));
    }
}
