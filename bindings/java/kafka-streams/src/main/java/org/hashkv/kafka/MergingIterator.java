package org.hashkv.kafka;

import java.util.Arrays;
import java.util.Iterator;
import java.util.List;
import java.util.NoSuchElementException;
import org.hashkv.Cursor;
import org.hashkv.Entry;
import org.hashkv.kafka.WriteTable.Write;

/** Merges buffered writes into a scan of the committed entries. A write hides the committed entry with its key. */
final class MergingIterator implements Iterator<Entry>, AutoCloseable {
    private final Cursor committed;
    private final List<Write> writes;
    private final boolean reversed;
    private int nextWrite;
    /** An entry that has been taken from the cursor and not yet merged, or null. */
    private Entry nextCommitted;
    private Entry upcoming;

    /** Both inputs are in key order, which is descending if {@code reversed}. */
    MergingIterator(Cursor committed, List<Write> writes, boolean reversed) {
        this.committed = committed;
        this.writes = writes;
        this.reversed = reversed;
    }

    @Override
    public boolean hasNext() {
        while (upcoming == null) {
            if (nextCommitted == null && committed.hasNext()) {
                nextCommitted = committed.next();
            }
            if (nextCommitted == null && nextWrite == writes.size()) {
                return false;
            }
            upcoming = takeFirst();
        }
        return true;
    }

    /** Takes the write or the committed entry that comes first. Returns null if that is a delete. */
    private Entry takeFirst() {
        int order = compareCommittedToWrite();
        Entry entry = nextCommitted;
        if (order <= 0) {
            nextCommitted = null;
        }
        if (order < 0) {
            return entry;
        }
        Write write = writes.get(nextWrite++);
        return write.value() == null ? null : new Entry(write.key().clone(), write.copyOfValue(), null);
    }

    /** An input that has ended comes last. */
    private int compareCommittedToWrite() {
        if (nextCommitted == null) {
            return 1;
        }
        if (nextWrite == writes.size()) {
            return -1;
        }
        int order = Arrays.compareUnsigned(nextCommitted.key(), writes.get(nextWrite).key());
        return reversed ? -order : order;
    }

    @Override
    public Entry next() {
        if (!hasNext()) {
            throw new NoSuchElementException();
        }
        Entry entry = upcoming;
        upcoming = null;
        return entry;
    }

    @Override
    public void close() {
        committed.close();
    }
}
