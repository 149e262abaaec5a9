package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.time.Instant;

/** Puts and deletes, copied into native memory, that {@link HashKV#write(Batch)} applies as one commit. */
public final class Batch implements AutoCloseable {
    private final Resource batch;

    /** Makes an empty batch, which belongs to no store. */
    public Batch() {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.BATCH_NEW.call(scratch.out);
            batch = new Resource("batch", scratch.outPointer(), null);
        }
    }

    /**
     * Adds a put.
     *
     * @param key the key
     * @param value its new value
     * @return this batch
     */
    public Batch put(byte[] key, byte[] value) {
        return put(key, value, HashKV.FOREVER);
    }

    /**
     * Adds a put of a value that expires.
     *
     * @param key the key
     * @param value its new value
     * @param ttl how long it lives
     * @return this batch
     */
    public Batch put(byte[] key, byte[] value, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            return put(scratch.key(key), key.length, scratch.value(value), value.length, ttl);
        }
    }

    /**
     * Adds a put.
     *
     * @param key the key
     * @param value its new value
     * @return this batch
     */
    public Batch put(MemorySegment key, MemorySegment value) {
        return put(key, value, HashKV.FOREVER);
    }

    /**
     * Adds a put of a value that expires.
     *
     * @param key the key
     * @param value its new value
     * @param ttl how long it lives
     * @return this batch
     */
    public Batch put(MemorySegment key, MemorySegment value, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            return put(scratch.key(key), key.byteSize(), scratch.value(value), value.byteSize(), ttl);
        }
    }

    /**
     * Adds a put of the remaining bytes of two buffers. Neither position moves.
     *
     * @param key the key
     * @param value its new value
     * @return this batch
     */
    public Batch put(ByteBuffer key, ByteBuffer value) {
        return put(MemorySegment.ofBuffer(key), MemorySegment.ofBuffer(value));
    }

    /**
     * Adds a put of a value that expires at a given time, such as one from {@link Metadata#expiresAt()}.
     *
     * @param key the key
     * @param value its new value
     * @param deadline when it expires
     * @return this batch
     */
    public Batch putUntil(byte[] key, byte[] value, Instant deadline) {
        try (Scratch scratch = Scratch.borrow()) {
            batch.use(pointer -> Downcall.BATCH_PUT_UNTIL.call(pointer, scratch.key(key), (long) key.length,
                    scratch.value(value), (long) value.length, Times.deadlineMs(deadline)));
            return this;
        }
    }

    /**
     * Adds a delete.
     *
     * @param key the key
     * @return this batch
     */
    public Batch delete(byte[] key) {
        return delete(MemorySegment.ofArray(key));
    }

    /**
     * Adds a delete.
     *
     * @param key the key
     * @return this batch
     */
    public Batch delete(MemorySegment key) {
        try (Scratch scratch = Scratch.borrow()) {
            batch.use(pointer -> Downcall.BATCH_DELETE.call(pointer, scratch.key(key), key.byteSize()));
            return this;
        } finally {
            Reference.reachabilityFence(key);
        }
    }

    /**
     * Applies the operations that are added from now on to a namespace. Before the first such call, operations go to
     * the namespace of the handle that writes the batch.
     *
     * @param name the namespace's name
     * @return this batch
     */
    public Batch selectNamespace(String name) {
        try (Scratch scratch = Scratch.borrow()) {
            batch.use(pointer -> Downcall.BATCH_SELECT_NAMESPACE.call(pointer, Text.write(name, scratch.arena())));
            return this;
        }
    }

    /** {@return the number of puts and deletes} */
    public long size() {
        try (Scratch scratch = Scratch.borrow()) {
            batch.use(pointer -> Downcall.BATCH_LEN.call(pointer, scratch.out));
            return scratch.outLong();
        }
    }

    /** Empties the batch, so that it can be reused. */
    public void clear() {
        batch.use(pointer -> Downcall.BATCH_CLEAR.call(pointer));
    }

    /** Frees the batch's memory. */
    @Override
    public void close() {
        batch.close();
    }

    void writeTo(Handle db) {
        batch.use(pointer -> Downcall.WRITE.call(db, pointer));
    }

    private Batch put(MemorySegment key, long keyLength, MemorySegment value, long length, Duration ttl) {
        batch.lock();
        try {
            HotCalls.batchPut(batch.pointer(), key, keyLength, value, length, Times.ttlMs(ttl));
            return this;
        } finally {
            batch.unlock();
        }
    }
}
