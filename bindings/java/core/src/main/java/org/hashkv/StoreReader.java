package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.lang.ref.Reference;
import java.nio.ByteBuffer;
import java.nio.ReadOnlyBufferException;
import java.time.Duration;
import java.util.List;
import java.util.Optional;

/**
 * The reads that a store, a snapshot and a transaction share. Each sees one namespace.
 *
 * <p>A {@link ByteBuffer} key stands for its remaining bytes, and its position does not move. Native segments and
 * direct buffers are used in place; arrays and other heap memory are copied once.
 */
public abstract sealed class StoreReader permits StoreWriter, Snapshot {
    final Handle handle;

    StoreReader(Handle handle) {
        this.handle = handle;
    }

    /**
     * {@return a copy of a key's value, or null if the key is absent}
     *
     * @param key the key
     */
    public final byte[] get(byte[] key) {
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment nativeKey = scratch.key(key);
            long length =
                    HotCalls.getInto(handle, nativeKey, key.length, scratch.valueArea, Scratch.VALUE_BYTES, scratch);
            if (length < 0) {
                return null;
            }
            if (length > Scratch.VALUE_BYTES) {
                Bytes.requireFitsArray(length);
                return pin(nativeKey, key.length, scratch) ? Bytes.take(scratch.outPointer()) : null;
            }
            byte[] value = new byte[(int) length];
            MemorySegment.copy(scratch.valueArea, JAVA_BYTE, 0, value, 0, value.length);
            return value;
        }
    }

    /**
     * Copies a key's value to the start of a segment. With native segments, this allocates nothing.
     *
     * @param key the key
     * @param destination where the value goes
     * @return the value's length, or -1 if the key is absent; if it exceeds the destination, nothing was copied
     * @throws IllegalArgumentException if the destination is read-only
     */
    public final long getInto(MemorySegment key, MemorySegment destination) {
        if (destination.isReadOnly()) {
            throw new IllegalArgumentException("the destination is read-only");
        }
        try (Scratch scratch = Scratch.borrow()) {
            if (!destination.isNative()) {
                return getToHeap(scratch.key(key), key.byteSize(), destination, scratch);
            }
            // The engine's inputs must not overlap its outputs.
            boolean overlaps = key.address() < destination.address() + destination.byteSize()
                    && destination.address() < key.address() + key.byteSize();
            MemorySegment nativeKey = overlaps ? scratch.copy(key, scratch.keyArea) : scratch.key(key);
            return HotCalls.getInto(handle, nativeKey, key.byteSize(), destination, destination.byteSize(), scratch);
        }
    }

    /**
     * Copies a key's value into a buffer at its position, which moves past the value.
     *
     * @param key the key
     * @param destination where the value goes
     * @return the value's length, or -1 if the key is absent; if it exceeds the room left, nothing was copied
     * @throws ReadOnlyBufferException if the destination is read-only
     */
    public final long getInto(ByteBuffer key, ByteBuffer destination) {
        if (destination.isReadOnly()) {
            throw new ReadOnlyBufferException();
        }
        long length = getInto(MemorySegment.ofBuffer(key), MemorySegment.ofBuffer(destination));
        if (length >= 0 && length <= destination.remaining()) {
            destination.position(destination.position() + (int) length);
        }
        return length;
    }

    /**
     * Looks up many keys, faster than one by one. For a consistent view of all of them, call it on a snapshot.
     *
     * @param keys the keys
     * @return their values in the same order, with null for each absent key
     */
    public final List<byte[]> getMany(List<byte[]> keys) {
        return Lookups.getMany(this, List.copyOf(keys));
    }

    /**
     * Returns a view of a key's value without copying it. The view stays valid after overwrites, compaction and the
     * closing of the store, until the arena closes. After that the JVM refuses access. Close the arena soon, because
     * until then the disk space of the file that holds the value cannot be reclaimed.
     *
     * @param key the key
     * @param arena the lifetime of the view
     * @return a read-only segment, or null if the key is absent
     */
    public final MemorySegment getPinned(MemorySegment key, Arena arena) {
        try (Scratch scratch = Scratch.borrow()) {
            return pin(scratch.key(key), key.byteSize(), scratch) ? Bytes.view(scratch.outPointer(), arena) : null;
        }
    }

    /**
     * Does {@link #getPinned(MemorySegment, Arena)} for a key in an array.
     *
     * @param key the key
     * @param arena the lifetime of the view
     * @return a read-only segment, or null if the key is absent
     */
    public final MemorySegment getPinned(byte[] key, Arena arena) {
        return getPinned(MemorySegment.ofArray(key), arena);
    }

    /**
     * Opens the value that a key has now, of any size, for reading in pieces.
     *
     * @param key the key
     * @return a stream to close after use, or null if the key is absent
     */
    public final ValueReader openValue(byte[] key) {
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment size = scratch.out.asSlice(Long.BYTES);
            if (!Downcall.OPEN_VALUE.call(handle, scratch.key(key), (long) key.length, scratch.out, size)) {
                return null;
            }
            return new ValueReader(new Resource("value", scratch.outPointer(), handle), size.get(JAVA_LONG, 0));
        }
    }

    /**
     * {@return whether a key has a value}
     *
     * @param key the key
     */
    public final boolean contains(byte[] key) {
        try (Scratch scratch = Scratch.borrow()) {
            return HotCalls.contains(handle, scratch.key(key), key.length);
        }
    }

    /**
     * {@return whether a key has a value}
     *
     * @param key the key
     */
    public final boolean contains(MemorySegment key) {
        try (Scratch scratch = Scratch.borrow()) {
            return HotCalls.contains(handle, scratch.key(key), key.byteSize());
        }
    }

    /**
     * {@return whether a key has a value}
     *
     * @param key the key
     */
    public final boolean contains(ByteBuffer key) {
        return contains(MemorySegment.ofBuffer(key));
    }

    /** {@return the number of keys} An expired key is counted until the next expiry sweep, about a second later. */
    public final long count() {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.COUNT.call(handle, scratch.out);
            return scratch.outLong();
        }
    }

    /**
     * {@return the number of keys that a scan would return} It costs as much as that scan without its values.
     *
     * @param range which keys
     */
    public final long count(Scan range) {
        return range.apply(Downcall.COUNT_RANGE, handle);
    }

    /**
     * {@return the size, write time and deadline of a key's value, or empty if the key is absent}
     *
     * @param key the key
     */
    public final Optional<Metadata> metadata(byte[] key) {
        try (Scratch scratch = Scratch.borrow()) {
            boolean found = Downcall.METADATA.call(handle, scratch.key(key), (long) key.length, scratch.out);
            return found ? Optional.of(Times.metadata(scratch.out, 0)) : Optional.empty();
        }
    }

    /**
     * {@return the time that a key has left, which may be {@link HashKV#FOREVER}, or empty if the key is absent}
     *
     * @param key the key
     */
    public final Optional<Duration> ttl(byte[] key) {
        try (Scratch scratch = Scratch.borrow()) {
            boolean found = Downcall.TTL.call(handle, scratch.key(key), (long) key.length, scratch.out);
            return found ? Optional.of(Times.ttl(scratch.outLong())) : Optional.empty();
        }
    }

    /**
     * {@return a copy of a record's value, or null if there is no such record}
     *
     * @param id what {@link StoreWriter#insertRecord(byte[])} returned
     */
    public final byte[] getRecord(long id) {
        try (Scratch scratch = Scratch.borrow()) {
            return Downcall.GET_RECORD.call(handle, id, scratch.out) ? Bytes.take(scratch.outPointer()) : null;
        }
    }

    /** {@return a cursor over every entry as it is now, in no order} */
    public final Cursor scan() {
        return scan(Scan.all());
    }

    /**
     * {@return a cursor over the chosen entries as they are now}
     *
     * @param scan which entries, and in what order
     */
    public final Cursor scan(Scan scan) {
        return new Cursor(scan.start(handle), handle, maxFetch());
    }

    /** The most entries that a cursor may fetch in one call. */
    int maxFetch() {
        return Cursor.MAX_FETCH;
    }

    private long getToHeap(MemorySegment key, long keyLength, MemorySegment destination, Scratch scratch) {
        long capacity = Math.min(destination.byteSize(), Scratch.VALUE_BYTES);
        long length = HotCalls.getInto(handle, key, keyLength, scratch.valueArea, capacity, scratch);
        if (length < 0 || length > destination.byteSize()) {
            return length;
        }
        if (length <= capacity) {
            MemorySegment.copy(scratch.valueArea, 0, destination, 0, length);
            return length;
        }
        // The key may have been overwritten since the first read, so check the length again.
        if (!pin(key, keyLength, scratch)) {
            return -1;
        }
        MemorySegment value = Bytes.view(scratch.outPointer(), scratch.arena());
        if (value.byteSize() <= destination.byteSize()) {
            destination.copyFrom(value);
        }
        return value.byteSize();
    }

    private boolean pin(MemorySegment key, long keyLength, Scratch scratch) {
        try {
            return Downcall.GET_PINNED.call(handle, key, keyLength, scratch.out);
        } finally {
            Reference.reachabilityFence(key);
        }
    }
}
