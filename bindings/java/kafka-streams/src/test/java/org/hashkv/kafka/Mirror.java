package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.TreeMap;
import java.util.UUID;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.kafka.clients.consumer.ConsumerConfig;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.Windowed;
import org.apache.kafka.streams.kstream.internals.SessionWindow;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.SessionStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.apache.kafka.streams.state.ValueTimestampHeaders;
import org.apache.kafka.streams.state.WindowStore;

/**
 * An application that copies the topic of its own name into each of its stores. A store whose name starts with
 * "timestamped" is given timestamps, and one that starts with "headers" is given headers as well. A window or session
 * store keeps each key in one window.
 */
final class Mirror implements AutoCloseable {
    private static final String REPORT = "report";
    private static final SessionWindow WINDOW = new SessionWindow(1000, 2000);

    final KafkaStreams streams;
    private final String name;
    private final List<String> stores;
    private final Map<String, Map<String, Map<String, Object>>> reports = new ConcurrentHashMap<>();

    Mirror(String name, String broker, Guarantee guarantee, Path directory, List<StoreBuilder<?>> builders) {
        this.name = name;
        stores = builders.stream().map(StoreBuilder::name).toList();
        Topology topology = new Topology()
                .addSource("source", new StringDeserializer(), new StringDeserializer(), name)
                .addProcessor("copier", Copier::new, "source");
        builders.forEach(builder -> topology.addStateStore(builder, "copier"));

        Properties config = guarantee.config(directory);
        config.put(StreamsConfig.APPLICATION_ID_CONFIG, name);
        config.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, broker);
        config.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 100);
        config.put(StreamsConfig.POLL_MS_CONFIG, 10);
        config.put(StreamsConfig.restoreConsumerPrefix(ConsumerConfig.MAX_POLL_RECORDS_CONFIG), 20);
        config.put(ConsumerConfig.FETCH_MAX_WAIT_MS_CONFIG, 10);
        // The next instance then need not wait for this one's session to time out.
        config.put(ConsumerConfig.GROUP_INSTANCE_ID_CONFIG, "only");
        streams = new KafkaStreams(topology, config);
    }

    Mirror start() {
        streams.start();
        return this;
    }

    /** What each store holds once everything that was sent before has been processed. */
    Map<String, Map<String, Object>> contents(Producer<String, String> producer) {
        String id = UUID.randomUUID().toString();
        producer.send(new ProducerRecord<>(name, REPORT, id));
        Await.until(name + " has reported", () -> reports.containsKey(id) || streams.state().hasCompletedShutdown());
        assertTrue(reports.containsKey(id), "the application has failed");
        return reports.get(id);
    }

    @Override
    public void close() {
        assertTrue(streams.close(Duration.ofMinutes(1)));
    }

    @SuppressWarnings("unchecked")
    private static void write(StateStore store, String key, Object value) {
        if (store instanceof WindowStore) {
            ((WindowStore<String, Object>) store).put(key, value, WINDOW.start());
        } else if (store instanceof SessionStore) {
            ((SessionStore<String, Object>) store).put(new Windowed<>(key, WINDOW), value);
        } else {
            ((KeyValueStore<String, Object>) store).put(key, value);
        }
    }

    private static Map<String, Object> read(StateStore store) {
        Map<String, Object> rows = new TreeMap<>();
        try (KeyValueIterator<?, ?> entries = switch (store) {
            case WindowStore<?, ?> windows -> windows.all();
            case SessionStore<?, ?> sessions -> sessions.fetch(null, null);
            default -> ((KeyValueStore<?, ?>) store).all();
        }) {
            entries.forEachRemaining(entry -> rows.put(
                    (String) (entry.key instanceof Windowed<?> windowed ? windowed.key() : entry.key), entry.value));
        }
        return rows;
    }

    private final class Copier extends ContextualProcessor<String, String, Void, Void> {
        @Override
        public void process(Record<String, String> record) {
            Map<String, Map<String, Object>> report = new TreeMap<>();
            for (String storeName : stores) {
                StateStore store = context().getStateStore(storeName);
                if (record.key().equals(REPORT)) {
                    report.put(storeName, read(store));
                } else if (storeName.startsWith("timestamped")) {
                    write(store, record.key(), ValueAndTimestamp.make(record.value(), record.timestamp()));
                } else if (storeName.startsWith("headers")) {
                    write(store, record.key(),
                            ValueTimestampHeaders.make(record.value(), record.timestamp(), record.headers()));
                } else {
                    write(store, record.key(), record.value());
                }
            }
            if (!report.isEmpty()) {
                reports.put(record.value(), report);
            }
        }
    }
}
