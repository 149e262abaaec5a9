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
 * The files for one store name in a task's directory: our store, Kafka's built-in store (the "sibling"), and the offset
 * and position files that Kafka keeps for either.
 *
 * <p>A store that was unused for a while cannot catch up, because a changelog eventually drops its tombstones. So the
 * sibling is retired before our store opens. This also handles a switch back to RocksDB, during which none of this code
 * runs: if a sibling exists again, it was used more recently, and our store is the stale one.
 *
 * <p>Each step is atomic and durable before the next, so that either kind of store can start after a crash.
 *
 * @param changelog the topic from which Kafka can rebuild the store, or null
 */
record StoreFiles(Path task, String name, Layout layout, String changelog) {
    /** The directories that hold other stores. Built-in window and session stores use their own names at this level. */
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

    /**
     * Removes the store's offsets. Call it before deleting data: an offset without data makes Kafka skip the restore.
     */
    void forgetStoreOffsets() throws IOException {
        if (Files.deleteIfExists(storeOffsets())) {
            Utils.flushDir(task);
        }
        if (!KafkaVersion.STORES_KEEP_OFFSETS) {
            taskOffsets().forget();
        }
    }

    /**
     * Retires the sibling, and our store unless {@code keepOwn}. Ours is retired first, because the sibling's existence
     * is the only sign that ours is stale.
     */
    void takeOver(boolean keepOwn) throws IOException {
        forgetStoreOffsets();
        taskOffsets().forget();
        Files.deleteIfExists(task.resolve(name + ".position"));
        if (!keepOwn && Files.exists(own())) {
            retire(own());
        }
        retire(sibling());
    }

    /**
     * Takes a store out of use with an atomic rename. An interrupted deletion could leave a partial store that opens.
     */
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

    /** Deletes the retired stores, unless there is no changelog from which their state could be rebuilt. */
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
