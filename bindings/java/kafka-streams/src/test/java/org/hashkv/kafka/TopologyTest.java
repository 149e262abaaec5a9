package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;

import java.nio.file.Path;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import java.util.Properties;
import java.util.Random;
import java.util.function.Function;
import java.util.stream.Stream;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.TestInputTopic;
import org.apache.kafka.streams.TopologyTestDriver;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.Arguments;
import org.junit.jupiter.params.provider.MethodSource;

/** The same random input gives the same output, timestamps and store contents on hashkv and on RocksDB. */
class TopologyTest {
    enum Shape { COUNT, AGGREGATE, STREAM_TABLE_JOIN, GLOBAL_TABLE_JOIN }

    @TempDir Path directory;

    static Stream<Arguments> cases() {
        return Stream.of(Shape.values()).flatMap(shape -> Stream.of(true, false).flatMap(caching ->
                Stream.of(Guarantee.values()).map(guarantee -> Arguments.of(shape, caching, guarantee))));
    }

    @ParameterizedTest(name = "{0}, caching: {1}, {2}")
    @MethodSource("cases")
    void matchesTheBuiltInStore(Shape shape, boolean caching, Guarantee guarantee) {
        assertEquals(
                observe(shape, Stores.persistentTimestampedKeyValueStore("store"), caching, guarantee),
                observe(shape, HashKVStores.keyValueStore("store"), caching, guarantee),
                Seed.REPLAY);
    }

    private List<Object> observe(Shape shape, KeyValueBytesStoreSupplier store, boolean caching, Guarantee guarantee) {
        StreamsBuilder builder = new StreamsBuilder();
        KStream<String, String> events = builder.stream("events");
        KStream<String, ?> result = switch (shape) {
            case COUNT -> events.groupByKey().count(materialized(store, caching)).toStream();
            case AGGREGATE -> events.groupByKey()
                    // Returning null deletes the key.
                    .aggregate(() -> "", (_, value, all) -> all.length() > 8 ? null : all + value,
                            materialized(store, caching))
                    .toStream();
            case STREAM_TABLE_JOIN -> events.leftJoin(
                    builder.<String, String>table("table", materialized(store, caching)), TopologyTest::joined);
            case GLOBAL_TABLE_JOIN -> events.leftJoin(
                    builder.<String, String>globalTable("table", materialized(store, caching)),
                    (key, _) -> key, TopologyTest::joined);
        };
        result.mapValues(value -> String.valueOf(value)).to("output");

        Properties config = guarantee.config(directory.resolve(store.metricsScope()));
        config.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        try (TopologyTestDriver driver = new TopologyTestDriver(builder.build(), config)) {
            feed(driver, shape == Shape.STREAM_TABLE_JOIN || shape == Shape.GLOBAL_TABLE_JOIN);
            List<Object> seen = new ArrayList<>(driver
                    .createOutputTopic("output", new StringDeserializer(), new StringDeserializer())
                    .readRecordsToList());
            assertFalse(seen.isEmpty());
            KeyValueStore<String, ?> state = driver.getTimestampedKeyValueStore("store");
            seen.add(Task.drain(state.all()));
            seen.add(Task.drain(state.reverseRange("key12", "key3")));
            seen.add(Task.drain(state.prefixScan("key2", new StringSerializer())));
            return seen;
        }
    }

    private static void feed(TopologyTestDriver driver, boolean hasTable) {
        Function<String, TestInputTopic<String, String>> topic =
                name -> driver.createInputTopic(name, new StringSerializer(), new StringSerializer());
        Random random = new Random(Seed.VALUE);
        for (int i = 0; i < 200; i++) {
            String key = "key" + random.nextInt(40);
            Instant time = Instant.ofEpochMilli(random.nextInt(100_000));
            if (hasTable && random.nextBoolean()) {
                topic.apply("table").pipeInput(key, random.nextInt(4) == 0 ? null : "row" + i, time);
            } else {
                topic.apply("events").pipeInput(key, Integer.toString(i), time);
            }
        }
    }

    private static String joined(String event, String row) {
        return event + "/" + row;
    }

    private static <V> Materialized<String, V, KeyValueStore<Bytes, byte[]>> materialized(
            KeyValueBytesStoreSupplier store, boolean caching) {
        Materialized<String, V, KeyValueStore<Bytes, byte[]>> materialized = Materialized.as(store);
        return caching ? materialized.withCachingEnabled() : materialized.withCachingDisabled();
    }
}
