package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.util.Iterator;
import java.util.NoSuchElementException;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;

/**
 * An iterator over a snapshot. It returns each key exactly once, regardless of concurrent writes and compaction.
 *
 * <p>It closes itself after the last entry. If it or its store is closed earlier, it throws {@link ClosedException}, so
 * a scan is never silently incomplete.
 */
public final class Cursor implements Iterator<Entry>, Iterable<Entry>, AutoCloseable {
    private final Resource cursor;
    // Both guarded by the cursor's lock.
    private Entry upcoming;
    private boolean finished;

    Cursor(Resource cursor) {
        this.cursor = cursor;
    }

    @Override
    public boolean hasNext() {
        cursor.lock();
        try {
            if (finished) {
                return false;
            }
            MemorySegment pointer = cursor.pointer();
            if (upcoming == null) {
                upcoming = fetch(pointer);
            }
            if (upcoming == null) {
                finished = true;
                cursor.close();
            }
            return !finished;
        } finally {
            cursor.unlock();
        }
    }

    @Override
    public Entry next() {
        cursor.lock();
        try {
            if (!hasNext()) {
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

    private static Entry fetch(MemorySegment pointer) {
        try (Scratch scratch = Scratch.borrow()) {
            if (!Downcall.CURSOR_NEXT.call(pointer, scratch.out)) {
                return null;
            }
            return new Entry(
                    Bytes.toArray(Bytes.contents(scratch.out, Layouts.ENTRY_KEY)),
                    Bytes.toArray(Bytes.contents(scratch.out, Layouts.ENTRY_VALUE)),
                    Times.metadata(scratch.out, Layouts.ENTRY_METADATA));
        }
    }
}
