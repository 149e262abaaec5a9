package org.hashkv.kafka;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.NavigableMap;
import java.util.TreeMap;
import org.apache.kafka.common.utils.Bytes;

/** The latest buffered write to each key of one namespace. */
final class WriteTable {
    /** A null value is a delete. The arrays never change, so an iterator may keep a write. */
    record Write(byte[] key, byte[] value) {
        byte[] copyOfValue() {
            return value == null ? null : value.clone();
        }
    }

    private final Map<Bytes, Write> hashed = new HashMap<>();
    /** The same writes. Null until the first range is read, because many stores only get and put. */
    private NavigableMap<byte[], Write> sorted;

    /** Null if the key has not been written. */
    Write get(byte[] key) {
        return hashed.get(Bytes.wrap(key));
    }

    /** Copies the arrays, because the caller may reuse them. */
    void put(byte[] key, byte[] value) {
        Write write = new Write(key.clone(), value == null ? null : value.clone());
        hashed.put(Bytes.wrap(write.key()), write);
        if (sorted != null) {
            sorted.put(write.key(), write);
        }
    }

    /** In key order if that is known, which puts the entries that a scan reads next to each other in the log. */
    Iterable<Write> all() {
        return sorted == null ? hashed.values() : sorted.values();
    }

    /** Lists the writes in a range, in its direction. Returns null if there are more than {@code limit}. */
    List<Write> within(KeyRange range, int limit) {
        if (sorted == null) {
            sorted = new TreeMap<>(Arrays::compareUnsigned);
            hashed.values().forEach(write -> sorted.put(write.key(), write));
        }
        List<Write> found = new ArrayList<>();
        for (Write write : sorted.tailMap(range.first(), true).values()) {
            if (Arrays.compareUnsigned(write.key(), range.last()) > 0) {
                break;
            }
            if (found.size() == limit) {
                return null;
            }
            found.add(write);
        }
        return range.reversed() ? found.reversed() : found;
    }
}
