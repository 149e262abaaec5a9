package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.util.Iterator;
import java.util.NoSuchElementException;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.function.BooleanSupplier;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;

/**
 * An iterator over a snapshot. It returns each key exactly once, regardless of concurrent writes and compaction.
 *
 * <p>It closes itself after the last entry. If it or its store is closed earlier, it throws {@link ClosedException}, so
 * a scan is never silently incomplete.
 */
public final class Cursor implements Iterator<Entry>, Iterable<Entry>, AutoCloseable {
    static final int MAX_FETCH = 64;

    // The first fetch is small, because many scans stop early.
    private static final int FIRST_FETCH = 4;
    private static final int FETCH_GROWTH = 4;

    private final Resource cursor;
    private final BooleanSupplier isStoreClosed;
    private final int maxFetch;
    // All guarded by the cursor's lock.
    private int nextFetch;
    private FetchedEntries fetched = FetchedEntries.NONE;
    private Entry upcoming;
    private boolean finished;

    /** Takes ownership of a hashkv_cursor that was started on {@code db}. */
    Cursor(MemorySegment pointer, Handle db, int maxFetch) {
        cursor = new Resource("cursor", pointer, db);
        isStoreClosed = db.storeClosedFlag();
        this.maxFetch = maxFetch;
        nextFetch = Math.min(FIRST_FETCH, maxFetch);
    }

    @Override
    public boolean hasNext() {
        cursor.lock();
        try {
            return prepareUpcoming();
        } finally {
            cursor.unlock();
        }
    }

    @Override
    public Entry next() {
        cursor.lock();
        try {
            if (!prepareUpcoming()) {
                throw new NoSuchElementException("the scan has ended");
            }
            Entry entry = upcoming;
            upcoming = null;
            return entry;
        } finally {
            cursor.unlock();
        }
    }

    /** {@return this cursor, which continues from its current position} */
    @Override
    public Iterator<Entry> iterator() {
        return this;
    }

    @Override
    public Spliterator<Entry> spliterator() {
        return Spliterators.spliteratorUnknownSize(this, Spliterator.ORDERED | Spliterator.NONNULL);
    }

    /** {@return the remaining entries} Closing the stream closes this cursor. */
    public Stream<Entry> stream() {
        return StreamSupport.stream(spliterator(), false).onClose(this::close);
    }

    /** Releases the cursor's snapshot. */
    @Override
    public void close() {
        cursor.close();
    }

    /** Sets {@link #upcoming}, or returns false at the end of the scan. The caller holds the lock. */
    private boolean prepareUpcoming() {
        if (finished) {
            return false;
        }
        MemorySegment pointer = cursor.pointer();
        if (isStoreClosed.getAsBoolean()) {
            // Discard what was fetched. The next fetch then fails with the engine's own error.
            fetched = FetchedEntries.NONE;
            upcoming = null;
        }
        if (upcoming == null) {
            upcoming = advance(pointer);
        }
        if (upcoming == null) {
            finished = true;
            cursor.close();
        }
        return !finished;
    }

    /** Returns the next entry, or null at the end of the scan. */
    private Entry advance(MemorySegment pointer) {
        Entry entry = fetched.take();
        while (entry == null) {
            fetched = FetchedEntries.fetch(pointer, nextFetch);
            if (fetched == FetchedEntries.NONE) {
                return null;
            }
            nextFetch = Math.min(nextFetch * FETCH_GROWTH, maxFetch);
            entry = fetched.take();
        }
        return entry;
    }
}
