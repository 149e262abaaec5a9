package org.hashkv.bench;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.Linker;
import java.lang.foreign.MemoryLayout;
import java.lang.foreign.MemorySegment;
import java.lang.foreign.SymbolLookup;
import java.lang.invoke.MethodHandle;
import java.nio.file.Path;
import org.openjdk.jmh.annotations.Benchmark;
import org.openjdk.jmh.annotations.OperationsPerInvocation;
import org.openjdk.jmh.annotations.Scope;
import org.openjdk.jmh.annotations.Setup;
import org.openjdk.jmh.annotations.State;
import org.openjdk.jmh.annotations.TearDown;

/** Runs the workload of {@link FromJava} in loops.c, under the same harness, with one downcall per 1,000 calls. */
@State(Scope.Thread)
@SuppressWarnings("restricted")
public class FromC {
    private static final int CALLS = 1000;
    private static final SymbolLookup LOOPS =
            SymbolLookup.libraryLookup(Path.of(System.getProperty("bench.loops")), Arena.global());
    private static final MethodHandle GET = link("loop_get", ADDRESS, JAVA_LONG, JAVA_INT);
    private static final MethodHandle PUT = link("loop_put", ADDRESS, JAVA_LONG, JAVA_INT);

    private Path folder;
    private MemorySegment db;

    @Setup
    public void load() throws Throwable {
        folder = Folders.create();
        try (Arena arena = Arena.ofConfined()) {
            MemorySegment handle = arena.allocate(ADDRESS);
            MemorySegment path = arena.allocateFrom(folder.toString());
            MemorySegment options = arena.allocateFrom(HashKVSegments.OPTIONS.toString());
            require((int) link("hashkv_open", ADDRESS, ADDRESS, ADDRESS).invokeExact(path, options, handle));
            db = handle.get(ADDRESS, 0);
        }
        require((int) link("loop_load", ADDRESS, JAVA_LONG).invokeExact(db, (long) Keys.COUNT));
    }

    @TearDown
    public void delete() throws Throwable {
        require((int) link("hashkv_close", ADDRESS).invokeExact(db));
        Folders.delete(folder);
    }

    @Benchmark
    @OperationsPerInvocation(CALLS)
    public void get() throws Throwable {
        require((int) GET.invokeExact(db, (long) Keys.COUNT, CALLS));
    }

    @Benchmark
    @OperationsPerInvocation(CALLS)
    public void put() throws Throwable {
        require((int) PUT.invokeExact(db, (long) Keys.COUNT, CALLS));
    }

    private static MethodHandle link(String name, MemoryLayout... parameters) {
        return Linker.nativeLinker()
                .downcallHandle(LOOPS.find(name).orElseThrow(), FunctionDescriptor.of(JAVA_INT, parameters));
    }

    private static void require(int result) {
        if (result != 0) {
            throw new AssertionError("a call from C gave " + result);
        }
    }
}
