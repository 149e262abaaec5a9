package org.hashkv;

import java.io.IOException;
import java.io.OutputStream;
import java.lang.foreign.MemorySegment;
import java.time.Instant;
import java.util.Objects;

/**
 * Writes one value of any size. Nothing is stored before {@link #commit()}, so an exception that leaves a
 * try-with-resources block never stores half a value.
 *
 * <p>A failure is an {@link IOException} whose cause is the {@link HashKVException}. A failed write discards the value.
 */
public final class ValueWriter extends OutputStream {
    private final Resource writer;

    ValueWriter(Resource writer) {
        this.writer = writer;
    }

    @Override
    public void write(int oneByte) throws IOException {
        write(new byte[] {(byte) oneByte});
    }

    @Override
    public void write(byte[] bytes, int offset, int length) throws IOException {
        Objects.checkFromIndexSize(offset, length, bytes.length);
        MemorySegment source = MemorySegment.ofArray(bytes).asSlice(offset, length);
        try (Scratch scratch = Scratch.borrow()) {
            writer.useForStream(pointer -> {
                for (long done = 0; done < length; done += Scratch.VALUE_BYTES) {
                    MemorySegment piece = source.asSlice(done, Math.min(length - done, Scratch.VALUE_BYTES));
                    Downcall.WRITER_APPEND.call(pointer, scratch.value(piece), piece.byteSize());
                }
                return null;
            });
        } catch (IOException failure) {
            close();
            throw failure;
        }
    }

    /**
     * Makes the value expire at a given time, in place of the time to live that it was created with.
     *
     * @param deadline when it expires
     * @throws IOException if the stream is closed
     */
    public void expireAt(Instant deadline) throws IOException {
        writer.useForStream(pointer -> Downcall.WRITER_EXPIRE_AT.call(pointer, Times.deadlineMs(deadline)));
    }

    /**
     * Stores the value under its key, and closes this stream.
     *
     * @throws IOException if the stream is closed, or the value could not be stored
     */
    public void commit() throws IOException {
        try {
            writer.useForStream(pointer -> Downcall.WRITER_COMMIT.call(pointer));
        } finally {
            close();
        }
    }

    /** Discards the value, unless it was committed. */
    @Override
    public void close() {
        writer.close();
    }
}
