package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;

import java.io.IOException;
import java.io.InputStream;
import java.lang.foreign.MemorySegment;
import java.util.Objects;

/**
 * Reads one value of any size, as it was when opened, checking every byte. It is buffered and can seek.
 *
 * <p>A failure is an {@link IOException} whose cause is the {@link HashKVException}.
 */
public final class ValueReader extends InputStream {
    private static final int WINDOW_BYTES = 256 * 1024;

    private final Resource reader;
    private final long size;
    // The rest is guarded by the reader's lock. The window holds the bytes from windowStart to windowEnd.
    private final byte[] window;
    private long windowStart;
    private long windowEnd;
    private long position;

    ValueReader(Resource reader, long size) {
        this.reader = reader;
        this.size = size;
        window = new byte[(int) Math.min(size, WINDOW_BYTES)];
    }

    /** Reads a value that is already in memory. The window holds all of it, so no native reader is needed. */
    ValueReader(byte[] value) {
        reader = Resource.borrowed("value", MemorySegment.NULL, null);
        size = value.length;
        window = value;
        windowEnd = size;
    }

    /** {@return the length of the whole value} */
    public long size() {
        return size;
    }

    /**
     * Chooses where the next read starts.
     *
     * @param offset the distance from the start of the value; past its end, reads find nothing
     * @throws IOException if the stream is closed
     * @throws IllegalArgumentException if the offset is negative
     */
    public void seek(long offset) throws IOException {
        if (offset < 0) {
            throw new IllegalArgumentException("cannot seek to " + offset + ", before the start of the value");
        }
        reader.useForStream(_ -> position = offset);
    }

    @Override
    public int read() throws IOException {
        byte[] one = new byte[1];
        return read(one, 0, 1) < 0 ? -1 : Byte.toUnsignedInt(one[0]);
    }

    @Override
    public int read(byte[] destination, int offset, int length) throws IOException {
        Objects.checkFromIndexSize(offset, length, destination.length);
        return reader.useForStream(pointer -> {
            if (length == 0 || position >= size) {
                return length == 0 ? 0 : -1;
            }
            if (position < windowStart || position >= windowEnd) {
                moveWindow(pointer);
            }
            int count = (int) Math.min(length, windowEnd - position);
            System.arraycopy(window, (int) (position - windowStart), destination, offset, count);
            position += count;
            return count;
        });
    }

    @Override
    public long skip(long count) throws IOException {
        return reader.useForStream(_ -> {
            long skipped = Math.max(0, Math.min(count, size - position));
            position += skipped;
            return skipped;
        });
    }

    @Override
    public int available() throws IOException {
        return reader.useForStream(_ -> Math.clamp(size - position, 0, Integer.MAX_VALUE));
    }

    @Override
    public void close() {
        reader.close();
    }

    private void moveWindow(MemorySegment pointer) {
        long start = position - position % WINDOW_BYTES;
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment buffer = scratch.arena().allocate(window.length);
            Downcall.READER_READ_AT.call(pointer, start, buffer, buffer.byteSize(), scratch.out);
            MemorySegment.copy(buffer, JAVA_BYTE, 0, window, 0, (int) scratch.outLong());
            windowStart = start;
            windowEnd = start + scratch.outLong();
        }
    }
}
