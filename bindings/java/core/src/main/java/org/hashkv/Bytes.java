package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.lang.foreign.SegmentAllocator;

/** Reads and writes a hashkv_bytes. */
@SuppressWarnings("restricted")
final class Bytes {
    private static final long MAX_ARRAY_LENGTH = Integer.MAX_VALUE - 8;

    private Bytes() {}

    /** The bytes that the hashkv_bytes at an offset of a struct points to. */
    static MemorySegment contents(MemorySegment struct, long offset) {
        long length = struct.get(JAVA_LONG, offset + Layouts.BYTES_LEN);
        return struct.get(ADDRESS, offset + Layouts.BYTES_DATA).reinterpret(length);
    }

    /** A hashkv_bytes with a copy of the array, or a null pointer for null. */
    static MemorySegment optional(byte[] bytes, SegmentAllocator allocator) {
        if (bytes == null) {
            return MemorySegment.NULL;
        }
        MemorySegment struct = allocator.allocate(Layouts.BYTES);
        struct.set(ADDRESS, Layouts.BYTES_DATA, allocator.allocateFrom(JAVA_BYTE, bytes));
        struct.set(JAVA_LONG, Layouts.BYTES_LEN, bytes.length);
        return struct;
    }

    static void requireFitsArray(long length) {
        if (length > MAX_ARRAY_LENGTH) {
            throw new TooLargeException("a value of " + length + " bytes does not fit an array, which holds "
                    + MAX_ARRAY_LENGTH + "; read it with openValue or getPinned");
        }
    }

    static byte[] toArray(MemorySegment bytes) {
        requireFitsArray(bytes.byteSize());
        // MemorySegment.toArray is not inlined, and allocates a segment for each copy.
        byte[] array = new byte[(int) bytes.byteSize()];
        MemorySegment.copy(bytes, JAVA_BYTE, 0, array, 0, array.length);
        return array;
    }

    /** Copies a value that the library allocated into an array, and frees the original. */
    static byte[] take(MemorySegment pointer) {
        return Struct.take(pointer, Layouts.BYTES, struct -> toArray(contents(struct.memory(), 0)));
    }

    /** Returns a read-only view of a value that the library allocated. Closing the arena frees the value. */
    static MemorySegment view(MemorySegment pointer, Arena arena) {
        try {
            MemorySegment bytes = contents(pointer.reinterpret(Layouts.BYTES.byteSize()), 0);
            return bytes.reinterpret(arena, _ -> Downcall.FREE.invoke(pointer)).asReadOnly();
        } catch (RuntimeException arenaRefused) {
            Downcall.FREE.invoke(pointer);
            throw arenaRefused;
        }
    }
}
