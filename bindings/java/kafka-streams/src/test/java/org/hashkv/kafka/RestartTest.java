package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Properties;
import java.util.concurrent.atomic.AtomicLong;
import java.util.stream.IntStream;
import org.apache.kafka.clients.consumer.ConsumerConfig;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.processor.StateRestoreListener;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.query.KeyQuery;
import org.apache.kafka.streams.query.StateQueryRequest;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.ReadOnlyKeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.hashkv.Options;
import org.hashkv.SyncMode;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** Tests clean restarts against a real broker: how much Kafka replays, and what interactive queries then see. */
class RestartTest {
    private static final List<KeyValue<String, String>> ROWS =
            IntStream.range(10, 60).mapToObj(i -> KeyValue.pair("key" + i, "value" + i)).toList();
    /** Kafka 3.9 saves no offset for a global table, on any store, until it has had 10,000 more rows. */
    private static final int ALWAYS_REPLAYED = System.getProperty("kafka.other", "").startsWith("3.") ? ROWS.size() : 0;

    private static Broker broker;
    @TempDir Path directory;

    @BeforeAll
    static void startBroker(@TempDir Path brokerDirectory) throws Exception {
        broker = new Broker(brokerDirectory);
        for (String topic : List.of("rows", "global-rows")) {
            broker.createTopic(topic, 1);
            try (Producer<String, String> producer = broker.producer()) {
                ROWS.forEach(row -> producer.send(new ProducerRecord<>(topic, row.key, row.value)));
            }
        }
    }

    @AfterAll
    static void stopBroker() {
        broker.close();
    }

    @ParameterizedTest
    @EnumSource
    void aRestartReplaysNothing(Guarantee guarantee) {
        run(guarantee.name(), guarantee, HashKVStores.keyValueStore("table"));
        assertEquals(ALWAYS_REPLAYED, run(guarantee.name(), guarantee, HashKVStores.keyValueStore("table")));
    }

    @Test
    void switchingFromRocksDbRebuildsFromTheChangelog() throws IOException {
        run("switch", Guarantee.AT_LEAST_ONCE, Stores.persistentTimestampedKeyValueStore("table"));
        // The file in which Kafka Streams before 4.3 kept the offsets of a task's stores.
        Path task = directory.resolve("switch/0_0");
        Files.writeString(task.resolve(".checkpoint"), "0\n1\nswitch-table-changelog 0 " + (ROWS.size() - 1) + "\n");
        // Delete the store of plain values, so that it is restored as well.
        Utils.delete(task.resolve("hashkv/plain").toFile());

        assertEquals(2 * ROWS.size() + ALWAYS_REPLAYED,
                run("switch", Guarantee.AT_LEAST_ONCE, HashKVStores.keyValueStore("table")));
    }

    @Test
    void aStandbyTakesOverWithoutReplaying() {
        KeyValueBytesStoreSupplier table = HashKVStores.keyValueStore("table");
        run("pair", Guarantee.TRANSACTIONAL, table);
        try (Instance standby = new Instance("pair", Guarantee.TRANSACTIONAL, table, directory.resolve("standby"))) {
            try (Instance active = new Instance("pair", Guarantee.TRANSACTIONAL, table, directory)) {
                active.start();
                standby.start();
            }
            Await.until("the standby is active", () -> ROWS.equals(standby.contents(store("table"))));

            var request = StateQueryRequest.inStore("table").withQuery(KeyQuery.<String, String>withKey("key10"));
            assertEquals("value10", standby.streams.query(request).getOnlyPartitionResult().getResult());
            assertEquals(ROWS.size(), standby.restored.count.get(), "only the global table was restored");
        }
    }

    /** Returns how many records were restored. */
    private long run(String application, Guarantee guarantee, KeyValueBytesStoreSupplier table) {
        try (Instance instance = new Instance(application, guarantee, table, directory)) {
            instance.start();
            return instance.restored.count.get();
        }
    }

    private static StoreQueryParameters<ReadOnlyKeyValueStore<String, String>> store(String name) {
        return StoreQueryParameters.fromNameAndType(name, QueryableStoreTypes.keyValueStore());
    }

    /** An application that keeps the rows in a table, a plain store and a global table. */
    private static final class Instance implements AutoCloseable {
        final RestoreCounter restored = new RestoreCounter();
        final KafkaStreams streams;

        Instance(String application, Guarantee guarantee, KeyValueBytesStoreSupplier table, Path stateDirectory) {
            StreamsBuilder builder = new StreamsBuilder();
            Options options = Options.builder().sync(SyncMode.NEVER).build();
            builder.addStateStore(Stores.keyValueStoreBuilder(
                    HashKVStores.keyValueStore("plain", options), Serdes.String(), Serdes.String()));
            builder.<String, String>table("rows", Materialized.as(table)).toStream().process(Copier::new, "plain");
            builder.globalTable("global-rows", Materialized.as(HashKVStores.keyValueStore("global")));

            Properties config = guarantee.config(stateDirectory);
            config.put(StreamsConfig.APPLICATION_ID_CONFIG, application);
            config.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, broker.address());
            config.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
            config.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
            config.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 100);
            config.put(StreamsConfig.NUM_STANDBY_REPLICAS_CONFIG, 1);
            // Otherwise Kafka may assign such a small task directly to an instance that has none of its state.
            config.put(StreamsConfig.ACCEPTABLE_RECOVERY_LAG_CONFIG, 0);
            config.put(ConsumerConfig.HEARTBEAT_INTERVAL_MS_CONFIG, 100);
            // Without this setting, only a static member leaves the group on close in Kafka 3.9.
            config.put("internal.leave.group.on.close", true);
            streams = new KafkaStreams(builder.build(), config);
            streams.setGlobalStateRestoreListener(restored);
        }

        /** Returns once each store, active or standby, holds every row. */
        void start() {
            streams.start();
            for (String name : List.of("table", "plain", "global")) {
                Await.until(name + " holds every row", () -> streams.state() == KafkaStreams.State.RUNNING
                        && ROWS.equals(contents(store(name).enableStaleStores())));
            }
        }

        List<KeyValue<String, String>> contents(StoreQueryParameters<ReadOnlyKeyValueStore<String, String>> store) {
            try {
                return Task.drain(streams.store(store).all());
            } catch (InvalidStateStoreException notYetRunning) {
                return List.of();
            }
        }

        @Override
        @SuppressWarnings("deprecation") // Kafka 3.9 has no other way.
        public void close() {
            assertTrue(streams.close(new KafkaStreams.CloseOptions().timeout(Duration.ofMinutes(1)).leaveGroup(true)));
        }
    }

    private static final class Copier implements Processor<String, String, Void, Void> {
        private KeyValueStore<String, String> store;

        @Override
        public void init(ProcessorContext<Void, Void> context) {
            store = context.getStateStore("plain");
        }

        @Override
        public void process(Record<String, String> record) {
            store.put(record.key(), record.value());
        }
    }

    private static final class RestoreCounter implements StateRestoreListener {
        final AtomicLong count = new AtomicLong();

        @Override
        public void onRestoreStart(TopicPartition partition, String store, long start, long end) {}

        @Override
        public void onBatchRestored(TopicPartition partition, String store, long end, long restored) {
            count.addAndGet(restored);
        }

        @Override
        public void onRestoreEnd(TopicPartition partition, String store, long restored) {}
    }
}
