package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.header.internals.RecordHeaders;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.apache.kafka.streams.state.ValueTimestampHeaders;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

/** A restore from a real broker returns the values that were put, however the store is built and wrapped. */
class DecoratorTest {
    private static final Map<String, String> ROWS = Map.of("empty", "", "short", "abc", "long", "more than 8 bytes");
    private static final long TIME = System.currentTimeMillis();
    private static final Duration DAY = Duration.ofDays(1);

    private static Broker broker;
    @TempDir Path directory;
    private final List<StoreBuilder<?>> stores = new ArrayList<>();
    private final Map<String, Map<String, ?>> expected = new TreeMap<>();

    @BeforeAll
    static void startBroker(@TempDir Path brokerDirectory) throws Exception {
        broker = new Broker(brokerDirectory);
    }

    @AfterAll
    static void stopBroker() {
        broker.close();
    }

    @ParameterizedTest
    @EnumSource
    void aRestoreReturnsTheValuesThatWerePut(Guarantee guarantee) throws Exception {
        for (Decorator below : Decorator.values()) {
            for (Decorator above : List.of(Decorator.NONE, Decorator.OPAQUE, Decorator.OLD, Decorator.TRANSPARENT)) {
                addStores(below, above);
            }
        }
        String name = guarantee.name();
        broker.createTopic(name, 1);
        try (Producer<String, String> producer = broker.producer()) {
            ROWS.forEach((key, value) -> producer.send(new ProducerRecord<>(name, 0, TIME, key, value)));
            check("as put", guarantee, producer);
            check("after a restart", guarantee, producer);
            // Kafka's checkpoint files remain after this deletion, and their stale offsets must be ignored.
            Utils.delete(directory.resolve(name + "/0_0/hashkv").toFile());
            check("restored", guarantee, producer);
        }
    }

    private void addStores(Decorator below, Decorator above) {
        String suffix = "-" + below + "-" + above;
        stores.add(above.above(
                Stores.keyValueStoreBuilder(supplier("plain" + suffix, below), Serdes.String(), Serdes.String())));
        expected.put("plain" + suffix, ROWS);

        stores.add(above.above(Stores.timestampedKeyValueStoreBuilder(
                supplier("timestamped" + suffix, below), Serdes.String(), Serdes.String())));
        // Kafka strips timestamps for a store that does not implement TimestampedBytesStore.
        long time = Set.of(Decorator.NONE, Decorator.MARKED).contains(below) ? TIME : -1;
        Map<String, Object> rows = new TreeMap<>();
        ROWS.forEach((key, value) -> rows.put(key, ValueAndTimestamp.make(value, time)));
        expected.put("timestamped" + suffix, rows);

        if (below != Decorator.TRANSPARENT && Set.of(Decorator.NONE, Decorator.OPAQUE).contains(above)) {
            stores.add(above.above(
                    Stores.windowStoreBuilder(windows("windows" + suffix, below), Serdes.String(), Serdes.String())));
            expected.put("windows" + suffix, ROWS);
            stores.add(above.above(Stores.timestampedWindowStoreBuilder(
                    windows("timestamped-windows" + suffix, below), Serdes.String(), Serdes.String())));
            expected.put("timestamped-windows" + suffix, rows);
            stores.add(above.above(Stores.sessionStoreBuilder(below.below(
                    HashKVStores.sessionStore("sessions" + suffix, DAY)), Serdes.String(), Serdes.String())));
            expected.put("sessions" + suffix, ROWS);
        }

        if (KafkaVersion.STORES_KEEP_OFFSETS
                && Set.of(Decorator.NONE, Decorator.OPAQUE).containsAll(List.of(below, above))) {
            stores.add(above.above(Stores.timestampedKeyValueStoreWithHeadersBuilder(
                    supplier("headers" + suffix, below), Serdes.String(), Serdes.String())));
            Map<String, Object> withHeaders = new TreeMap<>();
            ROWS.forEach((key, value) ->
                    withHeaders.put(key, ValueTimestampHeaders.make(value, time, new RecordHeaders())));
            expected.put("headers" + suffix, withHeaders);
        }
    }

    private static KeyValueBytesStoreSupplier supplier(String name, Decorator below) {
        return below.below(HashKVStores.keyValueStore(name));
    }

    private static WindowBytesStoreSupplier windows(String name, Decorator below) {
        return below.below(HashKVStores.windowStore(name, DAY, DAY, false));
    }

    private void check(String when, Guarantee guarantee, Producer<String, String> producer) {
        try (Mirror mirror = new Mirror(guarantee.name(), broker.address(), guarantee, directory, stores).start()) {
            Map<String, Map<String, Object>> contents = mirror.contents(producer);
            expected.forEach((store, rows) -> assertEquals(rows, contents.get(store), store + " " + when));
        }
    }
}
