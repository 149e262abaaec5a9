package org.hashkv.kafka;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.SplittableRandom;
import java.util.random.RandomGenerator;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;
import org.apache.kafka.streams.state.WindowStore;

/**
 * The memory, threads and disk of one side of a join, a store for each partition, as stream time passes the retention
 * several times. RocksDB is as Kafka configures it. The heap is fixed and touched beforehand, so memory is native.
 * Each figure is the peak during one retention period.
 */
public final class FootprintBenchmark {
    private static final Duration RETENTION = Duration.ofMinutes(2);
    private static final int EVENTS_PER_RETENTION = 500_000;
    private static final int EVENTS_PER_STATUS = 1_000;
    private static final int EVENTS_PER_DISK_USAGE = 62_500;
    private static final int KIB_PER_MIB = 1024;

    private static final class Peaks {
        long memoryKib;
        long mappedKib;
        long threads;
        long diskMib;
    }

    private FootprintBenchmark() {}

    /**
     * Takes a scratch directory, "hashkv" or "rocksdb", the number of partitions, and the number of retention periods.
     */
    public static void main(String[] arguments) throws IOException {
        Path directory = Files.createTempDirectory(Files.createDirectories(Path.of(arguments[0])), "state");
        WindowBytesStoreSupplier supplier = arguments[1].equals("hashkv")
                ? HashKVStores.windowStore(Task.STORE, RETENTION, RETENTION, true)
                : Stores.persistentWindowStore(Task.STORE, RETENTION, RETENTION, true);
        // Start the JVM's process reaper thread now, so that it is part of the baseline.
        allocatedMib(directory);
        long memoryBefore = status("RssAnon");
        long threadsBefore = status("Threads");
        List<WindowStore<String, String>> stores = new ArrayList<>();
        try {
            for (int partition = 0; partition < Integer.parseInt(arguments[2]); partition++) {
                Path task = Files.createDirectory(directory.resolve("0_" + partition));
                stores.add(Task.init(Stores.windowStoreBuilder(supplier, Serdes.String(), Serdes.String())
                        .withLoggingDisabled().build(), Task.context(task, Guarantee.AT_LEAST_ONCE, true)));
            }
            System.out.printf(Locale.ROOT, "%s, partitions: %d%n", arguments[1], stores.size());
            RandomGenerator random = new SplittableRandom(1);
            for (int round = 0; round < Integer.parseInt(arguments[3]); round++) {
                Peaks peaks = passOneRetention(stores, round, random, directory);
                System.out.printf(Locale.ROOT,
                        "  retention %2d: %,5d MiB of memory, %,5d MiB mapped, %3d threads, %,5d MiB of disk%n",
                        round + 1, (peaks.memoryKib - memoryBefore) / KIB_PER_MIB, peaks.mappedKib / KIB_PER_MIB,
                        peaks.threads - threadsBefore, peaks.diskMib);
            }
        } finally {
            stores.forEach(StateStore::close);
            Utils.delete(directory.toFile());
        }
    }

    private static Peaks passOneRetention(List<WindowStore<String, String>> stores, long round, RandomGenerator random,
            Path directory) throws IOException {
        Peaks peaks = new Peaks();
        for (int event = 1; event <= EVENTS_PER_RETENTION; event++) {
            long time = RETENTION.toMillis() * (round * EVENTS_PER_RETENTION + event) / EVENTS_PER_RETENTION;
            String key = Workload.key(Workload.KEYS, random);
            WindowStore<String, String> store = stores.get(Math.floorMod(key.hashCode(), stores.size()));
            Task.drain(store.fetch(key, 0, time));
            store.put(key, Workload.payload(random), time);
            if (event % EVENTS_PER_STATUS == 0) {
                peaks.memoryKib = Math.max(peaks.memoryKib, status("RssAnon"));
                peaks.mappedKib = Math.max(peaks.mappedKib, status("RssFile"));
                peaks.threads = Math.max(peaks.threads, status("Threads"));
            }
            if (event % EVENTS_PER_DISK_USAGE == 0) {
                peaks.diskMib = Math.max(peaks.diskMib, allocatedMib(directory));
            }
        }
        stores.forEach(store -> store.commit(Map.of(Task.CHANGELOG, round)));
        return peaks;
    }

    private static long status(String field) throws IOException {
        return Files.readAllLines(Path.of("/proc/self/status")).stream().filter(line -> line.startsWith(field + ":"))
                .mapToLong(line -> Long.parseLong(line.replaceAll("\\D", ""))).findFirst().orElseThrow();
    }

    /** Runs an external command, because Java reports only a file's length and not its allocated blocks. */
    private static long allocatedMib(Path directory) throws IOException {
        Process du = new ProcessBuilder("du", "-sm", directory.toString()).start();
        try (var output = du.inputReader()) {
            return Long.parseLong(output.readLine().split("\\s")[0]);
        }
    }
}
