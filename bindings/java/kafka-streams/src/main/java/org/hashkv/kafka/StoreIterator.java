package org.hashkv.kafka;

import java.util.NoSuchElementException;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.errors.InvalidStateStoreException;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.hashkv.Cursor;
import org.hashkv.Entry;
import org.hashkv.HashKVException;

/** A cursor in Kafka's terms. Once it or its store is closed it throws, so a scan never ends early in silence. */
final class StoreIterator implements KeyValueIterator<Bytes, byte[]> {
    private final Storage storage;
    private final Cursor cursor;
    private KeyValue<Bytes, byte[]> upcoming;
    private volatile boolean closed;

    StoreIterator(Storage storage, Cursor cursor) {
        this.storage = storage;
        this.cursor = cursor;
    }

    @Override
    public boolean hasNext() {
        if (closed || !storage.isOpen()) {
            throw new InvalidStateStoreException(closed ? "the iterator is closed" : "the iterator's store is closed");
        }
        try {
            if (upcoming == null && cursor.hasNext()) {
                Entry entry = cursor.next();
                upcoming = KeyValue.pair(Bytes.wrap(entry.key()), entry.value());
            }
        } catch (HashKVException e) {
            throw storage.failure(e);
        }
        return upcoming != null;
    }

    @Override
    public KeyValue<Bytes, byte[]> next() {
        KeyValue<Bytes, byte[]> entry = peek();
        upcoming = null;
        return entry;
    }

    @Override
    public Bytes peekNextKey() {
        return peek().key;
    }

    private KeyValue<Bytes, byte[]> peek() {
        if (!hasNext()) {
            throw new NoSuchElementException();
        }
        return upcoming;
    }

    @Override
    public void close() {
        closed = true;
        cursor.close();
    }
}
