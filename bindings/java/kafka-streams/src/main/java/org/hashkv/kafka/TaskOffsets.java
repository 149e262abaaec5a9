package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.state.internals.OffsetCheckpoint;

/**
 * One store's lines in the file where Kafka keeps a task's changelog offsets before 4.3.
 *
 * <p>Kafka applies these offsets to whichever store has the name, so after a switch back an empty RocksDB store would
 * skip its restore. While our store is closed, its lines are therefore "parked": renamed to a topic that cannot exist.
 * Parked offsets still count when Kafka works out which instance is the most up to date.
 *
 * @param changelog the store's topic, or null
 */
record TaskOffsets(Path task, String changelog) {
    boolean fileExists() {
        return Files.exists(file());
    }

    /** Whether the file has offsets for this store, parked or not. */
    boolean exist() throws IOException {
        return read().keySet().stream().anyMatch(this::isOurs);
    }

    /** Returns the parked offsets under their real topic, without the negative values that mean "unknown" to Kafka. */
    Map<TopicPartition, Long> parked() throws IOException {
        Map<TopicPartition, Long> parked = new HashMap<>();
        read().forEach((partition, offset) -> {
            if (partition.topic().equals(parkedTopic()) && offset >= 0) {
                parked.put(new TopicPartition(changelog, partition.partition()), offset);
            }
        });
        return parked;
    }

    void park() throws IOException {
        moveTo(parkedTopic());
    }

    void unpark() throws IOException {
        moveTo(changelog);
    }

    void forget() throws IOException {
        moveTo(null);
    }

    private void moveTo(String topic) throws IOException {
        Map<TopicPartition, Long> before = read();
        Map<TopicPartition, Long> after = new HashMap<>();
        before.forEach((partition, offset) -> {
            if (!isOurs(partition)) {
                after.put(partition, offset);
            } else if (topic != null) {
                after.put(new TopicPartition(topic, partition.partition()), offset);
            }
        });
        if (!after.equals(before)) {
            new OffsetCheckpoint(file().toFile()).write(after);
            Utils.flushDir(task);
        }
    }

    private boolean isOurs(TopicPartition partition) {
        return partition.topic().equals(changelog) || partition.topic().equals(parkedTopic());
    }

    private String parkedTopic() {
        return "hashkv:" + changelog;
    }

    private Map<TopicPartition, Long> read() throws IOException {
        return new OffsetCheckpoint(file().toFile()).read();
    }

    private Path file() {
        return task.resolve(".checkpoint");
    }
}
