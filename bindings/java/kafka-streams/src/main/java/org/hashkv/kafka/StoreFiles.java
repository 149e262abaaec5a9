package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.state.internals.OffsetCheckpoint;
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
record StoreFiles(Path task, String name, String changelog) {
    private static final Logger LOG = LoggerFactory.getLogger(StoreFiles.class);

    Path own() {
        return task.resolve("hashkv").resolve(name);
    }

    private Path sibling() {
        return task.resolve("rocksdb").resolve(name);
    }

    /** Where Kafka kept the offsets of all the task's stores before 4.3. */
    Path taskOffsets() {
        return task.resolve(".checkpoint");
    }

    /** Where Kafka keeps the offsets of a store that it cannot ask for them. */
    private Path storeOffsets() {
        return task.resolve(".checkpoint_" + name);
    }

    boolean hasSibling() {
        return Files.exists(sibling());
    }

    boolean hasStoreOffsets() {
        return Files.exists(storeOffsets());
    }

    /** Must come before the data goes: an offset without its data would make Kafka skip the restore. */
    void forgetStoreOffsets() throws IOException {
        if (Files.deleteIfExists(storeOffsets())) {
            Utils.flushDir(task);
        }
    }

    /** Ours goes first: the sibling is the only sign that it is stale. */
    void takeOver(boolean keepOwn) throws IOException {
        forgetStoreOffsets();
        forgetTaskOffsets();
        Files.deleteIfExists(task.resolve(name + ".position"));
        if (!keepOwn && Files.exists(own())) {
            retire(own());
        }
        retire(sibling());
    }

    private void forgetTaskOffsets() throws IOException {
        OffsetCheckpoint file = new OffsetCheckpoint(taskOffsets().toFile());
        Map<TopicPartition, Long> offsets = new HashMap<>(file.read());
        if (offsets.keySet().removeIf(partition -> partition.topic().equals(changelog))) {
            file.write(offsets);
            Utils.flushDir(task);
        }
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
