package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.lang.foreign.SegmentAllocator;
import java.lang.invoke.VarHandle;
import java.util.concurrent.atomic.AtomicReferenceArray;

/**
 * Native memory for the arguments and results of one call, borrowed from a pool without allocating.
 *
 * <p>A thread-local would need a separate buffer for each of possibly millions of virtual threads. Instead, a thread
 * starts its search at the slot for its id, so it usually gets the same memory back, still in the CPU cache.
 */
final class Scratch implements AutoCloseable {
    static final int KEY_BYTES = 1024;
    static final int VALUE_BYTES = 32 * 1024;

    private static final int CACHE_LINE_BYTES = 64;
    private static final int SLOTS = 128;
    private static final AtomicReferenceArray<Scratch> POOL = new AtomicReferenceArray<>(SLOTS);
    private static final VarHandle BUSY = JAVA_INT.varHandle();

    /** Room for any result that the library writes through a pointer. */
    final MemorySegment out;
    final MemorySegment keyArea;
    final MemorySegment valueArea;

    // The in-use flag has its own cache line in native memory. On the heap, the garbage collector could pack the flags
    // of all threads together and cause false sharing.
    private final MemorySegment busy;
    private Arena spill;

    private Scratch(Arena arena) {
        busy = arena.allocate(CACHE_LINE_BYTES, CACHE_LINE_BYTES);
        out = arena.allocate(CACHE_LINE_BYTES, CACHE_LINE_BYTES);
        keyArea = arena.allocate(KEY_BYTES, CACHE_LINE_BYTES);
        valueArea = arena.allocate(VALUE_BYTES, CACHE_LINE_BYTES);
    }

    static Scratch borrow() {
        int home = (int) Thread.currentThread().threadId() & (SLOTS - 1);
        Scratch scratch = POOL.get(home);
        return scratch != null && scratch.tryTake() ? scratch : search(home);
    }

    private static Scratch search(int home) {
        for (int step = 0; step < SLOTS; step++) {
            int slot = (home + step) & (SLOTS - 1);
            if (POOL.get(slot) == null) {
                fill(slot);
            }
            if (POOL.get(slot).tryTake()) {
                return POOL.get(slot);
            }
        }
        Arena arena = Arena.ofConfined();
        Scratch single = new Scratch(arena);
        single.spill = arena;
        return single;
    }

    private static synchronized void fill(int slot) {
        if (POOL.get(slot) == null) {
            POOL.set(slot, new Scratch(Arena.ofAuto()));
        }
    }

    private boolean tryTake() {
        return BUSY.compareAndSet(busy, 0L, 0, 1);
    }

    /** Returns an arena for data that does not fit the fixed areas. It is freed when the scratch is closed. */
    Arena arena() {
        if (spill == null) {
            spill = Arena.ofConfined();
        }
        return spill;
    }

    // The next four return native memory that starts with the given bytes, and may be longer.

    MemorySegment key(byte[] key) {
        return copy(key, keyArea);
    }

    MemorySegment value(byte[] value) {
        return copy(value, valueArea);
    }

    MemorySegment key(MemorySegment key) {
        return key.isNative() ? key : copy(key, keyArea);
    }

    MemorySegment value(MemorySegment value) {
        return value.isNative() ? value : copy(value, valueArea);
    }

    MemorySegment copy(MemorySegment bytes, MemorySegment area) {
        MemorySegment target = bytes.byteSize() <= area.byteSize() ? area : arena().allocate(bytes.byteSize());
        MemorySegment.copy(bytes, 0, target, 0, bytes.byteSize());
        return target;
    }

    private MemorySegment copy(byte[] bytes, MemorySegment area) {
        if (bytes.length > area.byteSize()) {
            return arena().allocateFrom(JAVA_BYTE, bytes);
        }
        MemorySegment.copy(bytes, 0, area, JAVA_BYTE, 0, bytes.length);
        return area;
    }

    /**
     * Returns an allocator with room for a {@link Bytes#optional} of each array. It uses the value area if they fit,
     * because an arena costs a malloc for each allocation.
     */
    SegmentAllocator allocatorFor(byte[]... arrays) {
        long bytes = 0;
        for (byte[] array : arrays) {
            bytes += array == null ? 0 : Layouts.BYTES.byteAlignment() + Layouts.BYTES.byteSize() + array.length;
        }
        return bytes <= VALUE_BYTES ? SegmentAllocator.slicingAllocator(valueArea) : arena();
    }

    long outLong() {
        return out.get(JAVA_LONG, 0);
    }

    boolean outBoolean() {
        return out.get(JAVA_BOOLEAN, 0);
    }

    MemorySegment outPointer() {
        return out.get(ADDRESS, 0);
    }

    @Override
    public void close() {
        Arena spilled = spill;
        if (spilled != null) {
            spill = null;
        }
        BUSY.setRelease(busy, 0L, 0);
        if (spilled != null) {
            spilled.close();
        }
    }
}
