package org.hashkv.bench;

import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.TimeUnit;
import org.openjdk.jmh.annotations.Mode;
import org.openjdk.jmh.profile.GCProfiler;
import org.openjdk.jmh.results.RunResult;
import org.openjdk.jmh.runner.Runner;
import org.openjdk.jmh.runner.RunnerException;
import org.openjdk.jmh.runner.options.OptionsBuilder;
import org.openjdk.jmh.runner.options.TimeValue;
import org.openjdk.jmh.runner.options.VerboseMode;
import org.openjdk.jmh.util.Statistics;

/** Measures the stores named in the arguments, each in a JVM of its own, and prints their times and ratios. */
public final class Compare {
    private static final TimeValue ITERATION = TimeValue.milliseconds(500);
    private static final int ITERATIONS = 8;
    private static final int WARMUP_ITERATIONS = 4;
    // Enough for RocksDB to fill its cache.
    private static final int PEER_WARMUP_ITERATIONS = 10;

    private Compare() {}

    public static void main(String[] stores) throws RunnerException {
        System.out.printf("JMH, Java %s: %,d keys of %d bytes, values of %d, uniform, one thread, no sync%n",
                Runtime.version(), Keys.COUNT, Keys.KEY_BYTES, Keys.VALUE_BYTES);
        for (String operation : List.of("get", "put")) {
            System.out.printf("%n%-14s %10s %10s %12s%n", operation, "mean ns", "std dev", "heap B/call");
            Map<String, Double> nanoseconds = new LinkedHashMap<>();
            for (String store : stores) {
                RunResult result = measure(store, operation);
                Statistics time = result.getPrimaryResult().getStatistics();
                double allocated = result.getSecondaryResults().get("gc.alloc.rate.norm").getScore();
                System.out.printf("%-14s %10.0f %10.0f %12.1f%n",
                        store, time.getMean(), time.getStandardDeviation(), allocated);
                nanoseconds.put(store, time.getMean());
            }
            printRatios(nanoseconds);
        }
    }

    private static RunResult measure(String store, String operation) throws RunnerException {
        Class<?> benchmark = store.equals("c") ? FromC.class : FromJava.class;
        return new Runner(new OptionsBuilder()
                .include(benchmark.getName() + "." + operation)
                .param("name", store)
                .mode(Mode.AverageTime)
                .timeUnit(TimeUnit.NANOSECONDS)
                .forks(1)
                .warmupIterations(isPeer(store) ? PEER_WARMUP_ITERATIONS : WARMUP_ITERATIONS)
                .warmupTime(ITERATION)
                .measurementIterations(ITERATIONS)
                .measurementTime(ITERATION)
                .addProfiler(GCProfiler.class)
                .shouldFailOnError(true)
                .verbosity(VerboseMode.SILENT)
                .build()).runSingle();
    }

    private static void printRatios(Map<String, Double> nanoseconds) {
        nanoseconds.forEach((store, time) -> {
            if (store.startsWith("hashkv") && nanoseconds.containsKey("c")) {
                System.out.printf("  %s takes %.2f times as long as C%n", store, time / nanoseconds.get("c"));
            }
            nanoseconds.entrySet().stream()
                    .filter(peer -> store.startsWith("hashkv") && isPeer(peer.getKey()))
                    .min(Map.Entry.comparingByValue())
                    .ifPresent(peer -> System.out.printf("  %s is %.2f times as fast as %s, the fastest peer%n",
                            store, peer.getValue() / time, peer.getKey()));
        });
    }

    private static boolean isPeer(String store) {
        return !store.equals("c") && !store.startsWith("hashkv");
    }
}
