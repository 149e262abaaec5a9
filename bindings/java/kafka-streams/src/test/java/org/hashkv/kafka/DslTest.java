package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertIterableEquals;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static org.junit.jupiter.api.Assumptions.assumeTrue;

import java.io.File;
import java.nio.file.Path;
import java.time.Duration;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.Random;
import java.util.Set;
import java.util.TreeSet;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.apache.kafka.common.serialization.BytesDeserializer;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.TopologyTestDriver;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.KeyValueStore;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.condition.EnabledIfSystemProperty;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** One line of configuration moves a topology to hashkv, and changes no byte of its output or its changelogs. */
class DslTest {
    private static final int RECORDS = 250;
    private static final List<String> KEYS = List.of("k", "k1", "k2", "k3", "k10", "k11", "k\0", "é");

    @TempDir Path directory;

    @ParameterizedTest
    @EnumSource
    void everyTopicMatchesTheBuiltInStores(Shape shape) {
        for (int cacheBytes : new int[] {0, 1 << 20}) {
            List<String> expected = run(shape, config(Guarantee.AT_LEAST_ONCE, cacheBytes));
            assertTrue(expected.stream().filter(line -> line.startsWith("output")).count() > 10, Seed.REPLAY);
            for (Guarantee guarantee : List.of(Guarantee.AT_LEAST_ONCE, Guarantee.TRANSACTIONAL)) {
                assertIterableEquals(expected, run(shape, onHashKV(config(guarantee, cacheBytes))),
                        Seed.REPLAY + ", " + guarantee + ", cache of " + cacheBytes);
            }
        }
    }

    @Test
    @EnabledIfSystemProperty(named = "kafka.other", matches = ".+")
    void theRequestedKafkaVersionIsOnTheClassPath() {
        String origin = StreamsConfig.class.getResource("StreamsConfig.class").getPath();
        assertTrue(origin.contains("kafka-streams-" + System.getProperty("kafka.other") + ".jar"), origin);
    }

    @Test
    void storeMetricsAreRegisteredWithKafka() {
        Properties config = onHashKV(config(Guarantee.AT_LEAST_ONCE, 0));
        try (var driver = new TopologyTestDriver(Shape.HOPPING.topology(), config)) {
            pipe(driver, "left", "key", "first", 100_000);
            pipe(driver, "left", "key", "second", 100_000);
            Map<String, Double> figures = driver.metrics().entrySet().stream()
                    .filter(metric -> metric.getKey().name().startsWith("hashkv-"))
                    .collect(Collectors.toMap(
                            metric -> metric.getKey().name(), metric -> (Double) metric.getValue().metricValue()));
            assertEquals(3, figures.remove("hashkv-keys"));
            assertEquals(Set.of("hashkv-disk-bytes", "hashkv-garbage-bytes", "hashkv-index-bytes"), figures.keySet());
            figures.forEach((name, figure) -> assertTrue(figure > 0, name));
        }
    }

    @Test
    void optionsComeFromTheConfiguration() {
        Properties config = onHashKV(config(Guarantee.AT_LEAST_ONCE, 0));
        config.put("hashkv.options", "sync=interval, segment_size=4MiB");
        new TopologyTestDriver(Shape.SESSION.topology(), config).close();
        config.put("hashkv.options", "max_size = Off");
        new TopologyTestDriver(Shape.SESSION.topology(), config).close();

        config.put("hashkv.options", "sync=sometimes");
        assertRefused(Shape.SESSION.topology(), config, "sometimes");
        config.put("hashkv.options", "sync=never, MAX_SIZE = 1GiB");
        assertRefused(Shape.SESSION.topology(), config, "would evict its state");
    }

    @Test
    void theHeadersFormatIsRefused() {
        assumeTrue(KafkaVersion.HAS_STORE_FORMATS);
        Properties config = config(Guarantee.AT_LEAST_ONCE, 0);
        config.put("dsl.store.format", "HEADERS");
        StreamsBuilder builder = new StreamsBuilder();
        builder.table("left", Materialized.<Object, Object, KeyValueStore<Bytes, byte[]>>as("table")
                .withStoreType(new HashKVDslStoreSuppliers()));
        assertRefused(builder.build(), config, "dsl.store.format=headers");
        for (Shape shape : List.of(Shape.HOPPING, Shape.SESSION, Shape.INNER_JOIN)) {
            assertRefused(shape.topology(), onHashKV(config), "dsl.store.format=headers");
        }
    }

    private static void assertRefused(Topology topology, Properties config, String words) {
        Exception refusal =
                assertThrows(RuntimeException.class, () -> new TopologyTestDriver(topology, config).close());
        assertTrue(refusal.getMessage().contains(words), refusal.getMessage());
    }

    private static Properties onHashKV(Properties config) {
        config.put("dsl.store.suppliers.class", "org.hashkv.kafka.HashKVDslStoreSuppliers");
        return config;
    }

    private Properties config(Guarantee guarantee, int cacheBytes) {
        Properties config = guarantee.config(directory);
        config.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.STATESTORE_CACHE_MAX_BYTES_CONFIG, cacheBytes);
        return config;
    }

    private List<String> run(Shape shape, Properties config) {
        try (TopologyTestDriver driver = new TopologyTestDriver(shape.topology(), config, Instant.EPOCH)) {
            feed(driver);
            assertNotEquals(config.containsKey("dsl.store.suppliers.class"), hasRocksDb(directory.toFile()));
            List<String> records = new ArrayList<>();
            for (String topic : new TreeSet<>(driver.producedTopicNames())) {
                driver.createOutputTopic(topic, new BytesDeserializer(), new BytesDeserializer())
                        .readRecordsToList().forEach(record -> records.add(topic + " " + record));
            }
            return records;
        }
    }

    /** Unlike Files.walk, this tolerates files that compaction deletes concurrently. */
    private static boolean hasRocksDb(File file) {
        File[] children = file.listFiles();
        return children == null ? file.getName().equals("CURRENT") : Stream.of(children).anyMatch(DslTest::hasRocksDb);
    }

    /** Sends records across many segments, with time jumps, equal timestamps, and late and expired records. */
    private static void feed(TopologyTestDriver driver) {
        Random random = new Random(Seed.VALUE);
        long now = 0;
        for (int i = 0; i < RECORDS; i++) {
            now += 1000L * (random.nextInt(60) == 0 ? random.nextInt(200) : random.nextInt(4));
            long lateness = 1000L * random.nextInt(random.nextInt(8) == 0 ? 130 : 15);
            pipe(driver, random.nextInt(3) == 0 ? "right" : "left", KEYS.get(random.nextInt(KEYS.size())),
                    random.nextInt(15) == 0 ? null : "v" + i, Math.max(0, now - lateness));
            // Kafka looks for closed windows once a second.
            driver.advanceWallClockTime(Duration.ofMillis(random.nextInt(300)));
        }
    }

    private static void pipe(TopologyTestDriver driver, String topic, String key, String value, long time) {
        driver.createInputTopic(topic, new StringSerializer(), new StringSerializer()).pipeInput(key, value, time);
    }
}
