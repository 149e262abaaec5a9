package org.hashkv.kafka;

import java.util.Iterator;
import java.util.List;
import java.util.NoSuchElementException;
import java.util.function.Function;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.WindowStoreIterator;
import org.hashkv.Cursor;
import org.hashkv.Entry;
import org.hashkv.HashKVException;

/** Adapts scans to Kafka's iterator. It throws once it or its store is closed, so it is never silently incomplete. */
sealed class StoreIterator<K> implements KeyValueIterator<K, byte[]> {
    private final Storage storage;
    private final List<Iterator<Entry>> sources;
    private final Function<byte[], K> decoder;
    private int finishedSources;
    private KeyValue<K, byte[]> upcoming;
    private volatile boolean closed;

    /** The type that Kafka wants for the windows of one key. */
    static final class OfWindows extends StoreIterator<Long> implements WindowStoreIterator<byte[]> {
        OfWindows(StoreIterator<Long> unused) {
            super(unused.storage, unused.sources, unused.decoder);
        }
    }

    /** Reads one source after the other, and skips the keys that the decoder turns into null. */
    StoreIterator(Storage storage, List<Iterator<Entry>> sources, Function<byte[], K> decoder) {
        this.storage = storage;
        this.sources = sources;
        this.decoder = decoder;
    }

    @Override
    public boolean hasNext() {
        if (closed || !storage.isOpen()) {
            throw new InvalidStateStoreException(closed ? "the iterator is closed" : "the iterator's store is closed");
        }
        try {
            while (upcoming == null && finishedSources < sources.size()) {
                Iterator<Entry> source = sources.get(finishedSources);
                if (source.hasNext()) {
                    Entry entry = source.next();
                    K key = decoder.apply(entry.key());
                    upcoming = key == null ? null : KeyValue.pair(key, entry.value());
                } else {
                    finishedSources++;
                }
            }
        } catch (HashKVException e) {
            throw storage.failure(e);
        }
        return upcoming != null;
    }

    @Override
    public KeyValue<K, byte[]> next() {
        KeyValue<K, byte[]> entry = peek();
        upcoming = null;
        return entry;
    }

    @Override
    public K peekNextKey() {
        return peek().key;
    }

    private KeyValue<K, byte[]> peek() {
        if (!hasNext()) {
            throw new NoSuchElementException();
        }
        return upcoming;
    }

    @Override
    public void close() {
        closed = true;
        close(sources);
    }

    static void close(List<Iterator<Entry>> sources) {
        for (Iterator<Entry> source : sources) {
            if (source instanceof Cursor cursor) {
                cursor.close();
            } else if (source instanceof MergingIterator merging) {
                merging.close();
            }
        }
    }
}
