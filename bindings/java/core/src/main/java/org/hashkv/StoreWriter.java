package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.lang.foreign.SegmentAllocator;
import java.nio.ByteBuffer;
import java.time.Duration;

/**
 * The writes that a store and a transaction share. On a store, each is one atomic commit.
 *
 * <p>Keys hold up to 65,535 bytes and values up to 4 GiB; either may be empty. A {@code ttl} is a positive time after
 * which the key is gone, or {@link HashKV#FOREVER}. A write without one removes the key's deadline.
 *
 * <p>A native segment or direct buffer <b>must not change during the call</b>. The engine checksums it in place and
 * then copies it, so a change in between stores a corrupt record. Arrays and other heap memory are safe.
 */
public abstract sealed class StoreWriter extends StoreReader permits HashKV, Transaction {
    StoreWriter(Handle handle) {
        super(handle);
    }

    /**
     * Stores a value under a key.
     *
     * @param key the key
     * @param value its new value
     */
    public final void put(byte[] key, byte[] value) {
        put(key, value, Times.FOREVER_MS);
    }

    /**
     * Stores a value that expires.
     *
     * @param key the key
     * @param value its new value
     * @param ttl how long it lives
     */
    public final void put(byte[] key, byte[] value, Duration ttl) {
        put(key, value, Times.ttlMs(ttl));
    }

    /**
     * Stores a value under a key. With native segments, this allocates nothing.
     *
     * @param key the key
     * @param value its new value
     */
    public final void put(MemorySegment key, MemorySegment value) {
        put(key, value, Times.FOREVER_MS);
    }

    /**
     * Stores a value that expires. With native segments, this allocates nothing.
     *
     * @param key the key
     * @param value its new value
     * @param ttl how long it lives
     */
    public final void put(MemorySegment key, MemorySegment value, Duration ttl) {
        put(key, value, Times.ttlMs(ttl));
    }

    /**
     * Stores the remaining bytes of one buffer under those of another. Neither position moves.
     *
     * @param key the key
     * @param value its new value
     */
    public final void put(ByteBuffer key, ByteBuffer value) {
        put(MemorySegment.ofBuffer(key), MemorySegment.ofBuffer(value));
    }

    /**
     * Stores a value that expires. Neither position moves.
     *
     * @param key the key
     * @param value its new value
     * @param ttl how long it lives
     */
    public final void put(ByteBuffer key, ByteBuffer value, Duration ttl) {
        put(MemorySegment.ofBuffer(key), MemorySegment.ofBuffer(value), ttl);
    }

    /**
     * Removes a key.
     *
     * @param key the key
     * @return whether it was there
     */
    public final boolean delete(byte[] key) {
        try (Scratch scratch = Scratch.borrow()) {
            return HotCalls.delete(handle, scratch.key(key), key.length);
        }
    }

    /**
     * Removes a key.
     *
     * @param key the key
     * @return whether it was there
     */
    public final boolean delete(MemorySegment key) {
        try (Scratch scratch = Scratch.borrow()) {
            return HotCalls.delete(handle, scratch.key(key), key.byteSize());
        }
    }

    /**
     * Removes a key.
     *
     * @param key the key
     * @return whether it was there
     */
    public final boolean delete(ByteBuffer key) {
        return delete(MemorySegment.ofBuffer(key));
    }

    /**
     * Removes the keys that a scan would return. On a store this is one atomic commit, which never conflicts.
     *
     * @param range which keys
     * @return how many there were
     */
    public final long deleteRange(Scan range) {
        return range.apply(Downcall.DELETE_RANGE, handle);
    }

    /**
     * Removes a key and returns its value, atomically.
     *
     * @param key the key
     * @return the value that it had, or null if it was absent
     * @throws TooLargeException if the value does not fit an array; it is left in the store
     */
    public final byte[] take(byte[] key) {
        // Read before deleting, so that the value stays in the store if copying it runs out of heap.
        while (true) {
            byte[] value = get(key);
            if (compareAndSwap(key, value, null)) {
                return value;
            }
        }
    }

    /**
     * Stores a value unless the key has one, atomically.
     *
     * @param key the key
     * @param value its first value
     * @return whether the value was stored
     */
    public final boolean putIfAbsent(byte[] key, byte[] value) {
        return putIfAbsent(key, value, HashKV.FOREVER);
    }

    /**
     * Stores a value that expires unless the key has one, atomically.
     *
     * @param key the key
     * @param value its first value
     * @param ttl how long it lives
     * @return whether the value was stored
     */
    public final boolean putIfAbsent(byte[] key, byte[] value, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.PUT_IF_ABSENT.call(handle, scratch.key(key), (long) key.length,
                    scratch.value(value), (long) value.length, Times.ttlMs(ttl), scratch.out);
            return scratch.outBoolean();
        }
    }

    /**
     * Replaces a key's value if it is the expected one, atomically.
     *
     * @param key the key
     * @param expected the value that it must have, or null if it must be absent
     * @param desired its new value, or null to delete it
     * @return whether it was replaced
     */
    public final boolean compareAndSwap(byte[] key, byte[] expected, byte[] desired) {
        return compareAndSwap(key, expected, desired, HashKV.FOREVER);
    }

    /**
     * Replaces a key's value with one that expires if it is the expected one, atomically.
     *
     * @param key the key
     * @param expected the value that it must have, or null if it must be absent
     * @param desired its new value, or null to delete it
     * @param ttl how long the new value lives
     * @return whether it was replaced
     */
    public final boolean compareAndSwap(byte[] key, byte[] expected, byte[] desired, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            SegmentAllocator allocator = scratch.allocatorFor(expected, desired);
            Downcall.COMPARE_AND_SWAP.call(handle, scratch.key(key), (long) key.length,
                    Bytes.optional(expected, allocator), Bytes.optional(desired, allocator),
                    Times.ttlMs(ttl), scratch.out);
            return scratch.outBoolean();
        }
    }

    /**
     * Adds to a number stored as decimal text, atomically. An absent key counts as 0; a deadline is kept.
     *
     * @param key the key
     * @param delta what to add
     * @return the sum
     * @throws NotANumberException if the value is not a number, or the sum overflows
     */
    public final long increment(byte[] key, long delta) {
        return increment(key, delta, HashKV.FOREVER);
    }

    /**
     * Does {@link #increment(byte[], long)} and sets the key's deadline.
     *
     * @param key the key
     * @param delta what to add
     * @param ttl how long the sum lives; here {@link HashKV#FOREVER} keeps the deadline that the key has
     * @return the sum
     */
    public final long increment(byte[] key, long delta, Duration ttl) {
        return increment(Downcall.INCREMENT, key, delta, ttl);
    }

    /**
     * Does {@link #increment(byte[], long)}, and sets a deadline only if the key is absent. An existing key keeps its
     * deadline, so a rate limiter's window ends however often it is hit.
     *
     * @param key the key
     * @param delta what to add
     * @param ttl how long a new key lives
     * @return the sum
     */
    public final long incrementKeepTtl(byte[] key, long delta, Duration ttl) {
        return increment(Downcall.INCREMENT_KEEP_TTL, key, delta, ttl);
    }

    /**
     * Sets or removes a key's deadline.
     *
     * @param key the key
     * @param ttl how long it lives from now
     * @return whether the key was there
     */
    public final boolean setTtl(byte[] key, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            return Downcall.SET_TTL.call(handle, scratch.key(key), (long) key.length, Times.ttlMs(ttl));
        }
    }

    /**
     * Stores a value under a fresh id. Ids start at 1, and one that was committed is never used again.
     *
     * @param value the record
     * @return its id
     */
    public final long insertRecord(byte[] value) {
        return insertRecord(value, HashKV.FOREVER);
    }

    /**
     * Stores a value that expires under a fresh id.
     *
     * @param value the record
     * @param ttl how long it lives
     * @return its id
     */
    public final long insertRecord(byte[] value, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.INSERT_RECORD.call(
                    handle, scratch.value(value), (long) value.length, Times.ttlMs(ttl), scratch.out);
            return scratch.outLong();
        }
    }

    /**
     * Replaces the value of a record.
     *
     * @param id the record's id
     * @param value its new value
     * @return whether there was such a record; if not, nothing is stored
     */
    public final boolean updateRecord(long id, byte[] value) {
        return updateRecord(id, value, HashKV.FOREVER);
    }

    /**
     * Replaces the value of a record with one that expires.
     *
     * @param id the record's id
     * @param value its new value
     * @param ttl how long it lives
     * @return whether there was such a record; if not, nothing is stored
     */
    public final boolean updateRecord(long id, byte[] value, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            return Downcall.UPDATE_RECORD.call(handle, id, scratch.value(value), (long) value.length, Times.ttlMs(ttl));
        }
    }

    /**
     * Removes a record.
     *
     * @param id the record's id
     * @return whether there was such a record
     */
    public final boolean deleteRecord(long id) {
        return Downcall.DELETE_RECORD.call(handle, id);
    }

    private long increment(Downcall function, byte[] key, long delta, Duration ttl) {
        try (Scratch scratch = Scratch.borrow()) {
            function.call(handle, scratch.key(key), (long) key.length, delta, Times.ttlMs(ttl), scratch.out);
            return scratch.outLong();
        }
    }

    private void put(byte[] key, byte[] value, long ttlMs) {
        try (Scratch scratch = Scratch.borrow()) {
            HotCalls.put(handle, scratch.key(key), key.length, scratch.value(value), value.length, ttlMs);
        }
    }

    private void put(MemorySegment key, MemorySegment value, long ttlMs) {
        if (key.isNative() && value.isNative()) {
            HotCalls.put(handle, key, key.byteSize(), value, value.byteSize(), ttlMs);
            return;
        }
        try (Scratch scratch = Scratch.borrow()) {
            HotCalls.put(handle, scratch.key(key), key.byteSize(), scratch.value(value), value.byteSize(), ttlMs);
        }
    }
}
