package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.MemorySegment;

/**
 * The result of one call to hashkv_cursor_next_many. The keys and values stay in the native cursor until they are
 * taken, so this object is valid only until that cursor is next used or freed.
 */
final class FetchedEntries {
    static final FetchedEntries NONE = new FetchedEntries(new long[0]);

    private static final long ENTRY_BYTES = Layouts.ENTRY.byteSize();

    /** An array of hashkv_entry. It is on the heap, so that it needs no freeing. */
    private final MemorySegment structs;
    private long offset;

    private FetchedEntries(long[] structs) {
        this.structs = MemorySegment.ofArray(structs);
    }

    /** Fetches between one and {@code capacity} entries, or returns {@link #NONE} at the end of the scan. */
    static FetchedEntries fetch(MemorySegment cursor, int capacity) {
        try (Scratch scratch = Scratch.borrow()) {
            long count = HotCalls.cursorNextMany(cursor, scratch.valueArea, capacity, scratch);
            if (count == 0) {
                return NONE;
            }
            long[] structs = new long[(int) (count * ENTRY_BYTES / Long.BYTES)];
            MemorySegment.copy(scratch.valueArea, JAVA_LONG, 0, structs, 0, structs.length);
            return new FetchedEntries(structs);
        }
    }

    /** Copies out the next entry, or returns null if none is left. Skips those that have expired since the fetch. */
    Entry take() {
        while (offset < structs.byteSize()) {
            long at = offset;
            offset += ENTRY_BYTES;
            if (!hasExpired(at)) {
                return new Entry(
                        Bytes.toArray(Bytes.contents(structs, at + Layouts.ENTRY_KEY)),
                        Bytes.toArray(Bytes.contents(structs, at + Layouts.ENTRY_VALUE)),
                        Times.metadata(structs, at + Layouts.ENTRY_METADATA));
            }
        }
        return null;
    }

    private boolean hasExpired(long at) {
        long expiresAtMs = structs.get(JAVA_LONG, at + Layouts.ENTRY_METADATA + Layouts.METADATA_EXPIRES_AT);
        return expiresAtMs >= 0 && expiresAtMs <= System.currentTimeMillis();
    }
}
