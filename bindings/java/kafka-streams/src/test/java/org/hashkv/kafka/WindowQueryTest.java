package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.file.Path;
import java.time.Duration;
import java.time.Instant;
import java.time.temporal.ChronoUnit;
import java.util.ArrayList;
import java.util.List;
import java.util.Properties;
import org.apache.kafka.clients.consumer.ConsumerConfig;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.KGroupedStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.SessionWindows;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.query.Query;
import org.apache.kafka.streams.query.QueryResult;
import org.apache.kafka.streams.query.StateQueryRequest;
import org.apache.kafka.streams.query.WindowKeyQuery;
import org.apache.kafka.streams.query.WindowRangeQuery;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/**
 * Interactive queries on windows and sessions against a real broker: while running, after a restart, and after a
 * restore.
 */
class WindowQueryTest {
    private static final Duration MINUTE = Duration.ofMinutes(1);
    private static final Instant START = Instant.now().truncatedTo(ChronoUnit.MINUTES).minus(Duration.ofMinutes(10));
    private static final Instant END = START.plus(Duration.ofHours(1));

    @TempDir Path directory;

    @Test
    void bothInteractiveQueryApisReturnTheCounts() throws Exception {
        try (Broker broker = new Broker(directory.resolve("broker")); var producer = broker.producer()) {
            broker.createTopic("clicks", 1);
            for (int second : new int[] {0, 130, 10, 61}) {
                producer.send(new ProducerRecord<>("clicks", 0, START.plusSeconds(second).toEpochMilli(), "ann", ""));
            }
            for (Guarantee guarantee : Guarantee.values()) {
                check(broker, guarantee, false);
                check(broker, guarantee, false);
                check(broker, guarantee, true);
            }
        }
    }

    private void check(Broker broker, Guarantee guarantee, boolean cleanUp) {
        Properties config = guarantee.config(directory);
        config.put(StreamsConfig.APPLICATION_ID_CONFIG, guarantee.name());
        config.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, broker.address());
        config.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 50);
        config.put(ConsumerConfig.GROUP_INSTANCE_ID_CONFIG, "only");
        config.put(ConsumerConfig.FETCH_MAX_WAIT_MS_CONFIG, 10);
        try (KafkaStreams streams = new KafkaStreams(topology(), config)) {
            if (cleanUp) {
                streams.cleanUp();
            }
            streams.start();
            var windows = WindowKeyQuery.<String, ValueAndTimestamp<Long>>withKeyAndWindowStartRange("ann", START, END);
            var sessions = WindowRangeQuery.<String, Long>withKey("ann");
            Await.until("the clicks are counted", () -> streams.state() == KafkaStreams.State.RUNNING
                    && query(streams, "sessions", sessions).equals(List.of(3L, 1L))
                    && query(streams, "minutes", windows).stream().map(ValueAndTimestamp::value).toList()
                            .equals(List.of(2L, 1L, 1L)));

            assertEquals(List.of(1L, 1L, 2L), values(streams.store(StoreQueryParameters.fromNameAndType(
                    "minutes", QueryableStoreTypes.<String, Long>windowStore())).backwardFetch("ann", START, END)));
            assertEquals(List.of(3L, 1L), values(streams.store(StoreQueryParameters.fromNameAndType(
                    "sessions", QueryableStoreTypes.<String, Long>sessionStore())).fetch("ann")));
        }
    }

    private static Topology topology() {
        StreamsBuilder builder = new StreamsBuilder();
        KGroupedStream<String, String> clicks = builder.<String, String>stream("clicks").groupByKey();
        Duration retention = Duration.ofHours(1);
        clicks.windowedBy(TimeWindows.ofSizeAndGrace(MINUTE, MINUTE.multipliedBy(5)))
                .count(Materialized.as(HashKVStores.windowStore("minutes", retention, Duration.ofMinutes(1), false)));
        clicks.windowedBy(SessionWindows.ofInactivityGapAndGrace(MINUTE, MINUTE.multipliedBy(5)))
                .count(Materialized.as(HashKVStores.sessionStore("sessions", retention)));
        return builder.build();
    }

    private static <K, V, I extends KeyValueIterator<K, V>> List<V> query(
            KafkaStreams streams, String store, Query<I> query) {
        QueryResult<I> result =
                streams.query(StateQueryRequest.inStore(store).withQuery(query)).getPartitionResults().get(0);
        return result == null || result.isFailure() ? List.of() : values(result.getResult());
    }

    private static <V> List<V> values(KeyValueIterator<?, V> iterator) {
        try (iterator) {
            List<V> values = new ArrayList<>();
            iterator.forEachRemaining(entry -> values.add(entry.value));
            return values;
        }
    }
}
