package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;

import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;

/**
 * The value of a {@link Change} that is too large to load. It owns a hashkv_reader, which all its streams share. The
 * reader is opened with the change, because the feed can open only the values of its latest commit.
 *
 * <p>A change cannot be closed, so only the garbage collector releases the reader's file or memory. A consumer that
 * ignores values makes almost no garbage, and could run out of file descriptors first. So this class asks for a
 * collection when too much is held, as the JDK does for direct buffers.
 */
final class LargeValue {
    /** This is at most 256 files. */
    private static final long BYTES_PER_COLLECTION = 1L << 30;
    private static final int PIECE_BYTES = 1 << 20;

    /** Bytes opened less bytes freed since the last request for a collection. Guarded by the class's monitor. */
    private static long growthBytes;

    private final MemorySegment reader;
    private final long size;
    /** Keeps an unclosed store open while this value is reachable. */
    private final Handle db;

    /** Takes ownership of a hashkv_reader. */
    LargeValue(MemorySegment reader, long size, Handle db) {
        this.reader = reader;
        this.size = size;
        this.db = db;
        Reaper.watch(this, () -> {
            Downcall.FREE.invoke(reader);
            recordFree(size);
        });
        if (recordOpen(size)) {
            System.gc();
        }
    }

    ValueReader open() {
        return new ValueReader(Resource.borrowed("value", reader, this), size);
    }

    byte[] readAll() {
        Bytes.requireFitsArray(size);
        byte[] value = new byte[(int) size];
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment piece = scratch.arena().allocate(PIECE_BYTES);
            for (long start = 0; start < size; start += PIECE_BYTES) {
                Downcall.READER_READ_AT.call(reader, start, piece, piece.byteSize(), scratch.out);
                MemorySegment.copy(piece, JAVA_BYTE, 0, value, (int) start, (int) scratch.outLong());
            }
            return value;
        } finally {
            Reference.reachabilityFence(this);
        }
    }

    /** Returns whether it is time for a collection. */
    private static synchronized boolean recordOpen(long size) {
        boolean isDue = growthBytes >= BYTES_PER_COLLECTION;
        growthBytes = isDue ? size : growthBytes + size;
        return isDue;
    }

    private static synchronized void recordFree(long size) {
        growthBytes = Math.max(0, growthBytes - size);
    }
}
