package org.hashkv.kafka;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;

/**
 * An index of one key's windows or sessions in one segment: the suffixes of its stored keys, sorted and concatenated.
 * With it, a few gets find the key's entries. A cursor would cost several times as much.
 *
 * <p>Each change rewrites the whole index. So a key with more than {@link #MAX_ENTRIES} entries is marked as crowded
 * and no longer indexed, and reads use a cursor for it.
 */
final class Directory {
    static final int MAX_ENTRIES = 16;

    private static final byte[] NONE = {};

    private final Entries entries;
    private final String namespace;
    private final KeyFormat format;
    private final byte[] key;
    /** The stored value: null if the key has no entries, and empty if the key is crowded. */
    private final byte[] suffixes;

    /** Loads the directory. The object is valid for one lookup or one change. */
    Directory(Entries entries, String namespace, KeyFormat format, byte[] key) {
        this.entries = entries;
        this.namespace = namespace;
        this.format = format;
        this.key = key;
        suffixes = entries.get(namespace, key);
    }

    boolean isCrowded() {
        return suffixes != null && suffixes.length == 0;
    }

    /** The stored keys with a time in this range, in order. After a crash, some may have no entry. */
    List<byte[]> between(long timeFrom, long timeTo) {
        if (suffixes == null) {
            return List.of();
        }
        List<byte[]> found = new ArrayList<>();
        for (int at = 0; at < suffixes.length; at += format.suffixBytes()) {
            long time = KeyFormat.timeAt(suffixes, at);
            if (timeFrom <= time && time <= timeTo) {
                byte[] stored = Arrays.copyOf(key, key.length + format.suffixBytes());
                System.arraycopy(suffixes, at, stored, key.length, format.suffixBytes());
                found.add(stored);
            }
        }
        return found;
    }

    /** Stores the directory with one more entry, unless that changes nothing. */
    void add(byte[] stored) {
        int found = search(stored);
        if (found >= 0 || isCrowded()) {
            return;
        }
        byte[] old = suffixes == null ? NONE : suffixes;
        int width = format.suffixBytes();
        if (old.length == MAX_ENTRIES * width) {
            entries.put(namespace, key, NONE);
            return;
        }
        int at = ~found;
        byte[] longer = Arrays.copyOf(old, old.length + width);
        System.arraycopy(stored, key.length, longer, at, width);
        System.arraycopy(old, at, longer, at + width, old.length - at);
        entries.put(namespace, key, longer);
    }

    /** Stores the directory without an entry, unless that changes nothing. */
    void remove(byte[] stored) {
        int at = search(stored);
        if (at >= 0) {
            byte[] shorter = Arrays.copyOf(suffixes, suffixes.length - format.suffixBytes());
            System.arraycopy(suffixes, at + format.suffixBytes(), shorter, at, shorter.length - at);
            entries.put(namespace, key, shorter.length == 0 ? null : shorter);
        }
    }

    /**
     * Returns the offset of a stored key's suffix. If it is absent, returns the bitwise complement of where it belongs.
     */
    private int search(byte[] stored) {
        int at = 0;
        for (; suffixes != null && at < suffixes.length; at += format.suffixBytes()) {
            int order =
                    Arrays.compareUnsigned(suffixes, at, at + format.suffixBytes(), stored, key.length, stored.length);
            if (order >= 0) {
                return order == 0 ? at : ~at;
            }
        }
        return ~at;
    }
}
