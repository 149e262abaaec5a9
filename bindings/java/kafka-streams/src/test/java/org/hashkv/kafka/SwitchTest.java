package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;

import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.processor.StateRestoreListener;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** Switches from RocksDB to hashkv and back. Before each switch, a real broker compacts the tombstones away. */
class SwitchTest {
    private static final int KEYS = 100;
    private static final int HALTED = 42;
    private static final Duration DAY = Duration.ofDays(1);
    private static final Map<String, String> COMPACT_AT_ONCE =
            Map.of("segment.ms", "1", "delete.retention.ms", "0", "min.cleanable.dirty.ratio", "0");

    private static Broker broker;
    private static Producer<String, String> producer;

    @TempDir Path directory;
    private String name;
    private Guarantee guarantee;
    private final Map<String, Object> plain = new TreeMap<>();
    private final Map<String, Object> timestamped = new TreeMap<>();
    private int deleted;

    enum Kind {
        ROCKSDB, HASHKV;

        List<StoreBuilder<?>> stores() {
            boolean rocks = this == ROCKSDB;
            return List.of(
                    Stores.keyValueStoreBuilder(
                            rocks ? Stores.persistentKeyValueStore("plain") : HashKVStores.keyValueStore("plain"),
                            Serdes.String(), Serdes.String()).withLoggingEnabled(COMPACT_AT_ONCE),
                    Stores.timestampedKeyValueStoreBuilder(
                            rocks ? Stores.persistentTimestampedKeyValueStore("timestamped")
                                    : HashKVStores.keyValueStore("timestamped"),
                            Serdes.String(), Serdes.String()).withLoggingEnabled(COMPACT_AT_ONCE),
                    Stores.timestampedWindowStoreBuilder(
                            rocks ? Stores.persistentTimestampedWindowStore("timestamped-windows", DAY, DAY, false)
                                    : HashKVStores.windowStore("timestamped-windows", DAY, DAY, false),
                            Serdes.String(), Serdes.String()).withLoggingEnabled(COMPACT_AT_ONCE),
                    Stores.sessionStoreBuilder(
                            rocks ? Stores.persistentSessionStore("sessions", DAY)
                                    : HashKVStores.sessionStore("sessions", DAY),
                            Serdes.String(), Serdes.String()).withLoggingEnabled(COMPACT_AT_ONCE));
        }
    }

    @BeforeAll
    static void startBroker(@TempDir Path brokerDirectory) throws Exception {
        broker = new Broker(brokerDirectory);
        producer = broker.producer();
    }

    @AfterAll
    static void stopBroker() {
        producer.close();
        broker.close();
    }

    @ParameterizedTest
    @EnumSource
    void deletedKeysStayDeleted(Guarantee chosen) throws Exception {
        startOnRocksDb("switch-" + chosen, chosen);
        deleteKeysOn(Kind.HASHKV);
        assertFalse(Files.exists(directory.resolve(name + "/0_0/rocksdb/plain")));
        assertFalse(Files.exists(directory.resolve(name + "/0_0/sessions")));
        deleteKeysOn(Kind.ROCKSDB);
        check(Kind.HASHKV);
    }

    /** At-least-once is the hardest case, because Kafka does not wipe any state after a crash. */
    @Test
    void aSwitchThatCrashesCanBeResumedOrReversed() throws Exception {
        startOnRocksDb("crash", Guarantee.AT_LEAST_ONCE);
        crashWhileRestoring(Kind.HASHKV);
        deleteKeysOn(Kind.ROCKSDB);
        crashWhileRestoring(Kind.HASHKV);
        deleteKeysOn(Kind.HASHKV);
        crashWhileRestoring(Kind.ROCKSDB);
        deleteKeysOn(Kind.HASHKV);
        check(Kind.ROCKSDB);
    }

    private void startOnRocksDb(String application, Guarantee chosen) throws Exception {
        name = application;
        guarantee = chosen;
        broker.createTopic(name, 1);
        for (int i = 0; i < KEYS; i++) {
            write("key" + i, "value" + i);
        }
        check(Kind.ROCKSDB);
    }

    private void check(Kind kind) {
        try (Mirror mirror = start(kind)) {
            assertContents(mirror);
        }
    }

    private void deleteKeysOn(Kind kind) {
        try (Mirror mirror = start(kind)) {
            assertContents(mirror);
            String key = "key" + deleted++;
            write(key, null);
            Await.until("the changelogs have forgotten " + key, () -> {
                // The broker compacts a segment only once a later one has begun.
                write("filler", "");
                assertContents(mirror);
                // A window's changelog key is the record key followed by a timestamp, whose first byte is zero.
                return kind.stores().stream()
                        .flatMap(store -> broker.keys(name + "-" + store.name() + "-changelog").stream())
                        .noneMatch(logged -> logged.equals(key) || logged.startsWith(key + "\0"));
            });
        }
    }

    private Mirror start(Kind kind) {
        return new Mirror(name, broker.address(), guarantee, directory, kind.stores()).start();
    }

    private void write(String key, String value) {
        long time = System.currentTimeMillis();
        producer.send(new ProducerRecord<>(name, 0, time, key, value));
        plain.compute(key, (_, _) -> value);
        timestamped.compute(key, (_, _) -> ValueAndTimestamp.make(value, time));
    }

    private void assertContents(Mirror mirror) {
        assertEquals(Map.of("plain", plain, "timestamped", timestamped, "timestamped-windows", timestamped,
                "sessions", plain), mirror.contents(producer));
    }

    private void crashWhileRestoring(Kind kind) throws Exception {
        Jvm.run(HALTED, "-Djava.io.tmpdir=" + directory, "-cp", Jvm.CLASS_PATH, Crasher.class.getName(),
                name, broker.address(), directory, kind);
    }

    /** Halts the JVM after the first restored batch. */
    static final class Crasher implements StateRestoreListener {
        public static void main(String[] arguments) {
            Mirror mirror = new Mirror(arguments[0], arguments[1], Guarantee.AT_LEAST_ONCE, Path.of(arguments[2]),
                    Kind.valueOf(arguments[3]).stores());
            mirror.streams.setGlobalStateRestoreListener(new Crasher());
            mirror.start();
        }

        @Override
        public void onRestoreStart(TopicPartition partition, String store, long start, long end) {}

        @Override
        public void onBatchRestored(TopicPartition partition, String store, long end, long count) {
            Runtime.getRuntime().halt(HALTED);
        }

        @Override
        public void onRestoreEnd(TopicPartition partition, String store, long count) {}
    }
}
