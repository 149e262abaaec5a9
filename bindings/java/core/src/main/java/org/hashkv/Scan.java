package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.lang.foreign.SegmentAllocator;
import java.util.Arrays;

/**
 * Which entries to scan, and in what order. Immutable: each method returns a new scan.
 *
 * <p>Keys are compared as unsigned bytes. A prefix or a bound makes the scan sorted. With {@code ordered(true)}, a
 * sorted scan reads only the keys that it returns. Otherwise it visits every key and holds the matching ones in memory.
 */
public final class Scan {
    static final int KEYS_ONLY = 1;
    static final int SORTED = 2;
    static final int REVERSE = 4;
    static final int EXCLUDE_START = 8;
    static final int INCLUDE_END = 16;

    private static final Scan ALL = new Scan(0, null, null, null);

    private final int flags;
    private final byte[] prefix;
    private final byte[] start;
    private final byte[] end;

    private Scan(int flags, byte[] prefix, byte[] start, byte[] end) {
        this.flags = flags;
        this.prefix = prefix;
        this.start = start;
        this.end = end;
    }

    /** {@return a scan of every entry, in no order and in bounded memory} */
    public static Scan all() {
        return ALL;
    }

    /** {@return this scan with every value left empty} */
    public Scan keysOnly() {
        return new Scan(flags | KEYS_ONLY, prefix, start, end);
    }

    /** {@return this scan, sorted} */
    public Scan sorted() {
        return new Scan(flags | SORTED, prefix, start, end);
    }

    /** {@return this scan in descending order} The lower and upper bounds keep their meaning. */
    public Scan reverse() {
        return new Scan(flags | REVERSE, prefix, start, end);
    }

    /**
     * {@return this scan, limited to the keys with a prefix}
     *
     * @param prefix what the keys begin with
     */
    public Scan prefix(byte[] prefix) {
        return new Scan(flags, prefix.clone(), start, end);
    }

    /**
     * {@return this scan, limited to the tuple keys that begin with some elements} It replaces both bounds. Unlike
     * {@link #prefix(byte[])} of the packed elements, it excludes keys that continue the last text or array with a NUL.
     *
     * @param prefix the first elements of the keys
     */
    public Scan tuplePrefix(Tuple prefix) {
        byte[] first = prefix.pack();
        // No element begins with 0xff.
        byte[] afterLast = Arrays.copyOf(first, first.length + 1);
        afterLast[first.length] = (byte) 0xff;
        return from(first).before(afterLast);
    }

    /**
     * {@return this scan with an inclusive lower bound}
     *
     * @param key the bound
     */
    public Scan from(byte[] key) {
        return new Scan(flags & ~EXCLUDE_START, prefix, key.clone(), end);
    }

    /**
     * {@return this scan with an exclusive lower bound}
     *
     * @param key the bound
     */
    public Scan after(byte[] key) {
        return new Scan(flags | EXCLUDE_START, prefix, key.clone(), end);
    }

    /**
     * {@return this scan with an inclusive upper bound}
     *
     * @param key the bound
     */
    public Scan through(byte[] key) {
        return new Scan(flags | INCLUDE_END, prefix, start, key.clone());
    }

    /**
     * {@return this scan with an exclusive upper bound}
     *
     * @param key the bound
     */
    public Scan before(byte[] key) {
        return new Scan(flags & ~INCLUDE_END, prefix, start, key.clone());
    }

    /** Returns a new hashkv_cursor. */
    MemorySegment start(Handle db) {
        try (Scratch scratch = Scratch.borrow()) {
            call(Downcall.SCAN, db, scratch);
            return scratch.outPointer();
        }
    }

    /** Calls a function that takes a range and reports a number of keys. */
    long apply(Downcall function, Handle db) {
        try (Scratch scratch = Scratch.borrow()) {
            call(function, db, scratch);
            return scratch.outLong();
        }
    }

    private void call(Downcall function, Handle db, Scratch scratch) {
        SegmentAllocator allocator = scratch.allocatorFor(prefix, start, end);
        function.call(db, flags,
                Bytes.optional(prefix, allocator), Bytes.optional(start, allocator), Bytes.optional(end, allocator),
                scratch.out);
    }
}
