package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Properties;
import java.util.SplittableRandom;
import java.util.random.RandomGenerator;
import java.util.stream.Stream;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Windowed;
import org.apache.kafka.streams.kstream.internals.SessionWindow;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.ValueAndTimestamp;
import org.apache.kafka.streams.state.WindowStore;
import org.apache.kafka.test.InternalMockProcessorContext;

/**
 * The calls that the DSL makes on its stores for each event of a {@link Workload}. Serdes and Kafka's metering layer
 * are included; the record cache and the changelog, which cost the same for every store, are not.
 */
public final class WindowBenchmark {
    private static final List<Case> CASES = List.of(
            new Case(Workload.WINDOWED_COUNT, Workload.KEYS, 400_000),
            new Case(Workload.SESSION_COUNT, Workload.KEYS, 400_000),
            new Case(Workload.STREAM_JOIN, Workload.KEYS, 400_000),
            // Each event joins with about 30 others, which is too many for a key's directory.
            new Case(Workload.STREAM_JOIN, 1_000, 120_000));
    private static final int ROUNDS = 3;
    private static final int EVENTS_PER_COMMIT = 10_000;
    private static final long SPAN_MS = Workload.SPAN.toMillis();

    private final boolean onHashKV;
    private final InternalMockProcessorContext<?, ?> context;
    private final List<StateStore> stores = new ArrayList<>();

    /** Processes one event, and returns a checksum of what it read. */
    private interface Step {
        long process(String key, long time, RandomGenerator random);
    }

    /** A warm-up of {@code events / 2} events runs before the timed ones. */
    private record Case(Workload workload, int keys, int events) {}

    private record Result(double nanos, long checksum) {}

    private WindowBenchmark(boolean onHashKV, Guarantee guarantee, Path directory) {
        this.onHashKV = onHashKV;
        Properties config = guarantee.config(directory);
        Workload.onRocksDb(config);
        context = new InternalMockProcessorContext<>(directory.toFile(), new StreamsConfig(config));
    }

    /** Takes a scratch directory, and then the names of the {@link Guarantee}s to measure. */
    public static void main(String[] arguments) throws IOException {
        Path scratch = Files.createDirectories(Path.of(arguments[0]));
        for (int i = 1; i < arguments.length; i++) {
            Guarantee guarantee = Guarantee.valueOf(arguments[i]);
            System.out.printf(Locale.ROOT, "%s: ns for each event, median of %d%n", guarantee, ROUNDS);
            for (Case work : CASES) {
                compare(work, guarantee, scratch);
            }
        }
    }

    private static void compare(Case work, Guarantee guarantee, Path scratch) throws IOException {
        double[] hashkv = new double[ROUNDS];
        double[] rocksDb = new double[ROUNDS];
        for (int round = 0; round < ROUNDS; round++) {
            Result ours = measure(work, true, guarantee, scratch);
            Result theirs = measure(work, false, guarantee, scratch);
            if (ours.checksum() != theirs.checksum()) {
                throw new AssertionError("the stores disagree: " + ours + " and " + theirs);
            }
            hashkv[round] = ours.nanos();
            rocksDb[round] = theirs.nanos();
        }
        double ours = Workload.median(hashkv);
        double theirs = Workload.median(rocksDb);
        System.out.printf(Locale.ROOT, "  %-15s %,7d keys  hashkv %,7.0f  RocksDB %,7.0f  %5.1fx%n",
                work.workload().label(), work.keys(), ours, theirs, theirs / ours);
    }

    private static Result measure(Case work, boolean onHashKV, Guarantee guarantee, Path scratch) throws IOException {
        Path directory = Files.createTempDirectory(scratch, "state");
        WindowBenchmark benchmark = new WindowBenchmark(onHashKV, guarantee, directory);
        try {
            Step step = switch (work.workload()) {
                case WINDOWED_COUNT -> benchmark.windowedCount();
                case SESSION_COUNT -> benchmark.sessionCount();
                case STREAM_JOIN -> benchmark.streamJoin();
            };
            RandomGenerator random = new SplittableRandom(1);
            benchmark.run(step, work.keys(), random, 0, work.events() / 2);
            long start = System.nanoTime();
            long checksum = benchmark.run(step, work.keys(), random, work.events() / 2, work.events());
            return new Result((double) (System.nanoTime() - start) / work.events(), checksum);
        } finally {
            benchmark.stores.forEach(StateStore::close);
            Utils.delete(directory.toFile());
        }
    }

    private long run(Step step, int keys, RandomGenerator random, long first, int count) {
        long checksum = 0;
        for (long event = first; event < first + count; event++) {
            checksum += step.process(Workload.key(keys, random), Workload.time(event, random), random);
            if ((event + 1) % EVENTS_PER_COMMIT == 0) {
                Map<TopicPartition, Long> offsets = Map.of(Task.CHANGELOG, event);
                stores.forEach(store -> store.commit(offsets));
            }
        }
        return checksum;
    }

    private Step windowedCount() {
        Duration retention = Workload.SPAN.plus(Workload.GRACE);
        var store = open(Stores.timestampedWindowStoreBuilder(onHashKV
                ? HashKVStores.windowStore("counts", retention, Workload.SPAN, false)
                : Stores.persistentTimestampedWindowStore("counts", retention, Workload.SPAN, false),
                Serdes.String(), Serdes.Long()));
        return (key, time, _) -> {
            long start = time - time % SPAN_MS;
            ValueAndTimestamp<Long> old = store.fetch(key, start);
            long count = old == null ? 1 : old.value() + 1;
            store.put(key, ValueAndTimestamp.make(count, time), start);
            return count;
        };
    }

    private Step sessionCount() {
        Duration retention = Workload.SPAN.plus(Workload.GRACE);
        var store = open(Stores.sessionStoreBuilder(onHashKV
                ? HashKVStores.sessionStore("sessions", retention)
                : Stores.persistentSessionStore("sessions", retention), Serdes.String(), Serdes.Long()));
        return (key, time, _) -> {
            long start = time;
            long end = time;
            long count = 1;
            for (var session : Task.drain(store.findSessions(key, time - SPAN_MS, time + SPAN_MS))) {
                start = Math.min(start, session.key.window().start());
                end = Math.max(end, session.key.window().end());
                count += session.value;
                store.remove(session.key);
            }
            store.put(new Windowed<>(key, new SessionWindow(start, end)), count);
            return count;
        };
    }

    private Step streamJoin() {
        Duration size = Workload.SPAN.multipliedBy(2);
        Duration retention = size.plus(Workload.GRACE);
        List<WindowStore<String, String>> sides = Stream.of("left", "right")
                .map(name -> open(Stores.windowStoreBuilder(onHashKV
                        ? HashKVStores.windowStore(name, retention, size, true)
                        : Stores.persistentWindowStore(name, retention, size, true), Serdes.String(), Serdes.String())))
                .toList();
        return (key, time, random) -> {
            int side = random.nextInt(2);
            sides.get(side).put(key, Workload.payload(random), time);
            return Task.drain(sides.get(1 - side).fetch(key, Math.max(0, time - SPAN_MS), time + SPAN_MS)).size();
        };
    }

    private <S extends StateStore> S open(StoreBuilder<S> builder) {
        S store = Task.init(builder.withLoggingDisabled().build(), context);
        stores.add(store);
        return store;
    }
}
