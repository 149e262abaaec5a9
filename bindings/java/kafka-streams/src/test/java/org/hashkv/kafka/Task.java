package org.hashkv.kafka;

import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.header.internals.RecordHeaders;
import org.apache.kafka.common.record.TimestampType;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.internals.ProcessorRecordContext;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.internals.RecordConverters;
import org.apache.kafka.test.InternalMockProcessorContext;
import org.hashkv.Options;

/** Simulates a stream task with one store of strings, so that a test decides when it commits. */
final class Task implements AutoCloseable {
    static final String STORE = "store";
    static final TopicPartition CHANGELOG = new TopicPartition("test-store-changelog", 0);
    static final long RESTORED_TIME = 1234;

    /** Segments are tiny, so that compaction runs during any test that writes a lot. */
    final KeyValueStore<String, String> store = Stores
            .keyValueStoreBuilder(HashKVStores.keyValueStore(STORE, Options.of("segment_size=4KiB")),
                    Serdes.String(), Serdes.String())
            .withLoggingDisabled()
            .build();
    private final InternalMockProcessorContext<?, ?> context;

    Task(Path directory, Guarantee guarantee) {
        this(context(directory, guarantee, true));
    }

    Task(InternalMockProcessorContext<?, ?> context) {
        this.context = context;
        init(store, context);
    }

    static InternalMockProcessorContext<?, ?> context(Path directory, Guarantee guarantee, boolean hasChangelog) {
        var context = new InternalMockProcessorContext<>(
                directory.toFile(), new StreamsConfig(guarantee.config(directory)));
        if (hasChangelog) {
            context.addChangelogForStore(STORE, CHANGELOG.topic());
        }
        return context;
    }

    static <S extends StateStore> S init(S store, InternalMockProcessorContext<?, ?> context) {
        store.init(context, store);
        return store;
    }

    /** Writes on behalf of the input record at this offset. */
    void process(long offset, String key, String value) {
        context.setRecordContext(new ProcessorRecordContext(0, offset, 0, "input", new RecordHeaders()));
        store.put(key, value);
    }

    void commit(long changelogOffset) {
        store.commit(Map.of(CHANGELOG, changelogOffset));
    }

    Long committedOffset() {
        return store.committedOffset(CHANGELOG);
    }

    void restore(long firstOffset, List<KeyValue<String, String>> changes) {
        restore(context, firstOffset, changes);
    }

    /** Restores one batch, converted as Kafka converts it for a store that has the timestamp marker. */
    static void restore(
            InternalMockProcessorContext<?, ?> context, long firstOffset, List<KeyValue<String, String>> changes) {
        List<ConsumerRecord<byte[], byte[]>> records = new ArrayList<>();
        for (KeyValue<String, String> change : changes) {
            records.add(RecordConverters.rawValueToTimestampedValue().convert(new ConsumerRecord<>(
                    CHANGELOG.topic(), 0, firstOffset + records.size(), RESTORED_TIME, TimestampType.CREATE_TIME,
                    -1, -1, bytes(change.key), bytes(change.value), new RecordHeaders(), Optional.empty())));
        }
        context.restoreWithHeaders(STORE, records);
    }

    /** Every entry as key=value, in order. */
    List<String> contents() {
        return drain(store.all()).stream().map(entry -> entry.key + "=" + entry.value).toList();
    }

    static <K, V> List<KeyValue<K, V>> drain(KeyValueIterator<K, V> iterator) {
        try (iterator) {
            List<KeyValue<K, V>> entries = new ArrayList<>();
            iterator.forEachRemaining(entries::add);
            return entries;
        }
    }

    private static byte[] bytes(String text) {
        return text == null ? null : text.getBytes(StandardCharsets.UTF_8);
    }

    @Override
    public void close() {
        store.close();
    }
}
