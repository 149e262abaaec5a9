package org.hashkv.kafka;

import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Locale;
import java.util.Properties;
import java.util.SplittableRandom;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import java.util.random.RandomGenerator;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.ForeachAction;
import org.apache.kafka.streams.kstream.JoinWindows;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.SessionWindows;
import org.apache.kafka.streams.kstream.TimeWindows;

/**
 * Each {@link Workload} as a whole application: one stream thread with Kafka's defaults, which reads from a broker in
 * the same process and writes its changelogs and its results there.
 */
public final class EndToEndBenchmark {
    private static final int WARM_UP_EVENTS = 100_000;
    private static final int EVENTS = 150_000;
    private static final int ROUNDS = 3;

    private EndToEndBenchmark() {}

    /** Takes a scratch directory. */
    public static void main(String[] arguments) throws Exception {
        Path directory = Files.createTempDirectory(Files.createDirectories(Path.of(arguments[0])), "run");
        try (Broker broker = new Broker(directory.resolve("broker"))) {
            load(broker);
            System.out.printf(Locale.ROOT, "events a second, over %,d events, median of %d%n", EVENTS, ROUNDS);
            for (Workload workload : Workload.values()) {
                compare(workload, broker, directory);
            }
        } finally {
            Utils.delete(directory.toFile());
        }
    }

    private static void compare(Workload workload, Broker broker, Path directory) throws Exception {
        double[] hashkv = new double[ROUNDS];
        double[] rocksDb = new double[ROUNDS];
        for (int round = 0; round < ROUNDS; round++) {
            // hashkv runs first, so that any remaining JIT warm-up of Kafka's code counts against hashkv.
            hashkv[round] = measure(workload, "hashkv-" + round, Workload::onHashKV, broker, directory);
            rocksDb[round] = measure(workload, "rocksdb-" + round, Workload::onRocksDb, broker, directory);
        }
        double ours = Workload.median(hashkv);
        double theirs = Workload.median(rocksDb);
        System.out.printf(Locale.ROOT, "  %-15s hashkv %,8.0f  RocksDB %,8.0f  %5.1fx%n",
                workload.label(), ours, theirs, ours / theirs);
    }

    private static void load(Broker broker) throws Exception {
        for (String topic : List.of("left", "right", "output")) {
            broker.createTopic(topic, 1);
        }
        RandomGenerator random = new SplittableRandom(1);
        long start = System.currentTimeMillis() - WARM_UP_EVENTS - EVENTS;
        try (var producer = broker.producer()) {
            for (int event = 0; event < WARM_UP_EVENTS + EVENTS; event++) {
                producer.send(new ProducerRecord<>(random.nextBoolean() ? "left" : "right", 0,
                        start + Workload.time(event, random), Workload.key(Workload.KEYS, random),
                        Workload.payload(random)));
            }
        }
    }

    private static double measure(Workload workload, String run, Consumer<Properties> stores, Broker broker,
            Path directory) throws Exception {
        Properties config = Guarantee.AT_LEAST_ONCE.config(directory);
        config.put(StreamsConfig.APPLICATION_ID_CONFIG, workload + "-" + run);
        config.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, broker.address());
        config.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        config.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.StringSerde.class);
        stores.accept(config);
        Stopwatch stopwatch = new Stopwatch();
        try (KafkaStreams streams = new KafkaStreams(topology(workload, stopwatch), config)) {
            streams.start();
            return EVENTS * 1e9 / stopwatch.nanos.get(5, TimeUnit.MINUTES);
        }
    }

    private static Topology topology(Workload workload, Stopwatch stopwatch) {
        StreamsBuilder builder = new StreamsBuilder();
        KStream<String, String> left = builder.<String, String>stream("left").peek(stopwatch);
        KStream<String, String> right = builder.<String, String>stream("right").peek(stopwatch);
        KStream<?, ?> result = switch (workload) {
            case WINDOWED_COUNT -> left.merge(right).groupByKey()
                    .windowedBy(TimeWindows.ofSizeAndGrace(Workload.SPAN, Workload.GRACE)).count().toStream();
            case SESSION_COUNT -> left.merge(right).groupByKey()
                    .windowedBy(SessionWindows.ofInactivityGapAndGrace(Workload.SPAN, Workload.GRACE))
                    .count().toStream();
            case STREAM_JOIN -> left.join(
                    right, String::concat, JoinWindows.ofTimeDifferenceAndGrace(Workload.SPAN, Workload.GRACE));
        };
        result.map((key, value) -> KeyValue.pair(key.toString(), String.valueOf(value))).to("output");
        return builder.build();
    }

    private static final class Stopwatch implements ForeachAction<String, String> {
        final CompletableFuture<Long> nanos = new CompletableFuture<>();
        private int events;
        private long start;

        @Override
        public void apply(String key, String value) {
            if (++events == WARM_UP_EVENTS) {
                start = System.nanoTime();
            } else if (events == WARM_UP_EVENTS + EVENTS) {
                nanos.complete(System.nanoTime() - start);
            }
        }
    }
}
