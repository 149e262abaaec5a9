package org.hashkv.kafka;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.DataInputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.streams.query.Position;

/**
 * A store's metadata. It is kept under one key in a separate namespace.
 *
 * @param timestamped each value starts with a timestamp
 * @param dirty the data includes writes that Kafka has not committed
 * @param offsets for each changelog partition, the offset up to which the data is current
 * @param position for each input partition, the offset up to which the data is current; never changed in place
 * @param legacy written by the first release, which could detect the wrong value format for a decorated store, and did
 *     not retire the built-in store of the same name
 * @param layout the {@link Layout#description} of the data
 * @param streamTime the latest time of any window or session
 */
record Checkpoint(boolean timestamped, boolean dirty, Map<TopicPartition, Long> offsets, Position position,
        boolean legacy, String layout, long streamTime) {
    static final String NAMESPACE = "kafka-streams";
    static final byte[] KEY = "checkpoint".getBytes(StandardCharsets.US_ASCII);

    private static final int VERSION = 1;

    static Checkpoint empty(boolean timestamped, Layout layout) {
        return new Checkpoint(
                timestamped, false, Map.of(), Position.emptyPosition(), false, layout.description(), Layout.NO_TIME);
    }

    Checkpoint upgraded(boolean isTimestamped) {
        return new Checkpoint(isTimestamped, dirty, offsets, position, false, layout, streamTime);
    }

    Checkpoint withDirty(boolean isDirty) {
        return new Checkpoint(timestamped, isDirty, offsets, position, legacy, layout, streamTime);
    }

    Checkpoint withoutOffsets() {
        return new Checkpoint(timestamped, dirty, Map.of(), position, legacy, layout, streamTime);
    }

    /** Returns a checkpoint with the new offsets merged in. Other partitions keep theirs; a null offset removes one. */
    Checkpoint advancedTo(Map<TopicPartition, Long> newOffsets, Position newPosition, long newStreamTime) {
        Map<TopicPartition, Long> merged = new HashMap<>(offsets);
        newOffsets.forEach((partition, offset) -> merged.compute(partition, (_, _) -> offset));
        return new Checkpoint(timestamped, dirty, merged, newPosition.copy(), legacy, layout, newStreamTime);
    }

    byte[] encode() {
        Map<TopicPartition, Long> inputOffsets = new HashMap<>();
        for (String topic : position.getTopics()) {
            position.getPartitionPositions(topic)
                    .forEach((partition, offset) -> inputOffsets.put(new TopicPartition(topic, partition), offset));
        }
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        try (DataOutputStream out = new DataOutputStream(bytes)) {
            out.writeByte(VERSION);
            out.writeBoolean(timestamped);
            out.writeBoolean(dirty);
            writeOffsets(out, offsets);
            writeOffsets(out, inputOffsets);
            out.writeBoolean(legacy);
            if (!layout.isEmpty()) {
                out.writeUTF(layout);
                out.writeLong(streamTime);
            }
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
        return bytes.toByteArray();
    }

    static Checkpoint decode(byte[] bytes, String store) {
        try (DataInputStream in = new DataInputStream(new ByteArrayInputStream(bytes))) {
            int version = in.readUnsignedByte();
            if (version != VERSION) {
                throw new IOException("its version is " + version + ", and this release reads version " + VERSION);
            }
            boolean timestamped = in.readBoolean();
            boolean dirty = in.readBoolean();
            Map<TopicPartition, Long> offsets = readOffsets(in);
            Position position = Position.emptyPosition();
            readOffsets(in).forEach(
                    (input, offset) -> position.withComponent(input.topic(), input.partition(), offset));
            boolean legacy = in.available() == 0 || in.readBoolean();
            String layout = in.available() == 0 ? "" : in.readUTF();
            long streamTime = layout.isEmpty() ? Layout.NO_TIME : in.readLong();
            return new Checkpoint(timestamped, dirty, offsets, position, legacy, layout, streamTime);
        } catch (IOException e) {
            throw new ProcessorStateException(
                    "cannot read the checkpoint of store " + store + ": " + e.getMessage(), e);
        }
    }

    private static void writeOffsets(DataOutputStream out, Map<TopicPartition, Long> offsets) throws IOException {
        out.writeInt(offsets.size());
        for (Map.Entry<TopicPartition, Long> entry : offsets.entrySet()) {
            out.writeUTF(entry.getKey().topic());
            out.writeInt(entry.getKey().partition());
            out.writeLong(entry.getValue());
        }
    }

    private static Map<TopicPartition, Long> readOffsets(DataInputStream in) throws IOException {
        Map<TopicPartition, Long> offsets = new HashMap<>();
        for (int left = in.readInt(); left > 0; left--) {
            offsets.put(new TopicPartition(in.readUTF(), in.readInt()), in.readLong());
        }
        return offsets;
    }
}
