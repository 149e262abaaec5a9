package org.hashkv;

import static org.hashkv.Programs.assertMentions;
import static org.hashkv.Programs.output;

import java.io.IOException;
import java.lang.foreign.Arena;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.Linker;
import java.lang.foreign.MemoryLayout;
import java.lang.foreign.MemorySegment;
import java.lang.foreign.ValueLayout;
import java.lang.invoke.MethodHandle;
import java.lang.management.ManagementFactory;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.regex.MatchResult;
import java.util.regex.Pattern;
import javax.management.ObjectName;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Eight threads create every kind of handle on a 64 MB heap. {@code -Dsoak.rounds=N} sets the number of rounds. */
class SoakTest {
    private static final int THREADS = 8;
    private static final int ROUNDS = Integer.getInteger("soak.rounds", 10_000);
    private static final long ALLOWANCE_BYTES = 1 << 20;
    private static final byte[] KEY = {1};

    @TempDir
    Path folder;

    @Test
    void closedHandlesDoNotLeakMemory() throws Exception {
        assertMentions(soak(Closing.class), "flat");
    }

    @Test
    void unclosedHandlesAreFreedAsFastAsTheyAreCreated() throws Exception {
        assertMentions(soak(NeverClosing.class), "flat");
    }

    private String soak(Class<?> program) throws Exception {
        List<String> flags = List.of("-Xmx64m", "-XX:TieredStopAtLevel=1", "-XX:+ExitOnOutOfMemoryError",
                "-XX:NativeMemoryTracking=summary", "-Dsoak.rounds=" + ROUNDS);
        return output(Programs.java(flags, program, folder));
    }

    static final class Closing {
        public static void main(String[] arguments) throws Throwable {
            run(Path.of(arguments[0]), (db, thread, round) -> {
                try (Snapshot snapshot = db.snapshot(); Snapshot other = snapshot.namespace("other");
                        Cursor cursor = snapshot.scan(); HashKV namespace = db.namespace("other")) {
                    other.get(cursor.next().key());
                    namespace.get(KEY);
                }
                try (Transaction transaction = db.transaction(); Transaction other = transaction.namespace("other")) {
                    other.put(KEY, KEY);
                }
                try (Batch batch = new Batch(); ValueReader reader = db.openValue(KEY);
                        ValueWriter writer = db.createValue(KEY); Arena arena = Arena.ofConfined()) {
                    batch.put(KEY, reader.readNBytes(1));
                    writer.write(db.getPinned(KEY, arena).toArray(ValueLayout.JAVA_BYTE));
                }
                if (round % 200 == 0) {
                    try (HashKV store = HashKV.open(db.path(), Options.of("read_only=true"), (_, _) -> true)) {
                        store.namespace("other").get(KEY);
                    }
                }
            });
        }
    }

    static final class NeverClosing {
        public static void main(String[] arguments) throws Throwable {
            run(Path.of(arguments[0]), (db, thread, round) -> {
                db.snapshot().namespace("other").get(KEY);
                db.transaction().namespace(thread + "/" + round).get(KEY);
                db.scan().next();
                db.openValue(KEY).read();
                new Batch().put(KEY, KEY);
            });
        }
    }

    private interface Round {
        void run(HashKV db, int thread, int round) throws IOException;
    }

    /** A leak of the smallest object in each round would exceed the allowance. */
    private static void run(Path folder, Round round) throws Throwable {
        try (HashKV db = HashKV.open(folder)) {
            db.put(KEY, KEY);
            memory(db); // The first measurement itself allocates memory.
            repeat(db, round, ROUNDS / 2);
            Map<String, Long> before = memory(db);
            repeat(db, round, ROUNDS);
            Map<String, Long> after = memory(db);
            boolean flat =
                    before.keySet().stream().allMatch(kind -> after.get(kind) - before.get(kind) < ALLOWANCE_BYTES);
            System.out.println((flat ? "flat" : "grew") + " from " + before + " to " + after);
        }
    }

    private static void repeat(HashKV db, Round round, int rounds) throws Exception {
        Threads.run(Thread.ofPlatform(), THREADS, thread -> {
            for (int i = 0; i < rounds; i++) {
                round.run(db, thread, i);
            }
        });
    }

    private static Map<String, Long> memory(HashKV db) throws Throwable {
        // Use a snapshot as a marker: once it is freed, all handles from earlier collections are freed too.
        for (int i = 0; i < 2; i++) {
            db.snapshot();
            while (db.stats().snapshots() > 0) {
                System.gc();
                Thread.sleep(50);
            }
        }
        System.gc();
        Runtime runtime = Runtime.getRuntime();
        long heapBytes = runtime.totalMemory() - runtime.freeMemory();
        // The JIT compiler allocates and frees megabytes at any time, so wait until its usage is stable.
        while (true) {
            long jvmBytes = jvmBytes();
            long allocatedBytes = allocatedBytes();
            if (Math.abs(jvmBytes() - jvmBytes) < ALLOWANCE_BYTES / 16) {
                return Map.of("heap", heapBytes, "native", allocatedBytes - jvmBytes);
            }
        }
    }

    /** Returns the JVM's own malloc bytes. Arenas are reported under "Other", and count as the binding's. */
    private static long jvmBytes() throws Exception {
        Object summary = ManagementFactory.getPlatformMBeanServer().invoke(
                new ObjectName("com.sun.management:type=DiagnosticCommand"), "vmNativeMemory",
                new Object[] {new String[] {"summary"}}, new String[] {String[].class.getName()});
        MatchResult sizes = Pattern.compile("(?s)malloc: (\\d+)KB.*Other \\(reserved=(\\d+)KB")
                .matcher(summary.toString()).results().findFirst().orElseThrow();
        return (Long.parseLong(sizes.group(1)) - Long.parseLong(sizes.group(2))) << 10;
    }

    /** Returns the bytes that malloc has allocated, including the large blocks that it maps separately. */
    @SuppressWarnings("restricted")
    private static long allocatedBytes() throws Throwable {
        int mappedField = 4;
        int inUseField = 7;
        Linker linker = Linker.nativeLinker();
        MemoryLayout report = MemoryLayout.structLayout(MemoryLayout.sequenceLayout(10, ValueLayout.JAVA_LONG));
        MethodHandle mallinfo = linker.downcallHandle(
                linker.defaultLookup().find("mallinfo2").orElseThrow(), FunctionDescriptor.of(report));
        try (Arena arena = Arena.ofConfined()) {
            long[] fields = ((MemorySegment) mallinfo.invoke(arena)).toArray(ValueLayout.JAVA_LONG);
            return fields[mappedField] + fields[inUseField];
        }
    }
}
