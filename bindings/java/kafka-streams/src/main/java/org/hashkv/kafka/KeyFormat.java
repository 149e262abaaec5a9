package org.hashkv.kafka;

import java.lang.invoke.MethodHandles;
import java.lang.invoke.VarHandle;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Arrays;
import org.apache.kafka.common.utils.Bytes;

/**
 * The format of the keys in Kafka's changelogs: the record's key, then a suffix that starts with the time that decides
 * when the entry expires. Keys are stored in this same format, because Kafka's cache merges its entries into a scan in
 * the order of these bytes.
 */
enum KeyFormat {
    /** The window's start, then a number that tells duplicates apart. */
    WINDOW(Long.BYTES + Integer.BYTES, Long.BYTES),
    /** The session's end, then its start. */
    SESSION(2 * Long.BYTES, 2 * Long.BYTES);

    private static final VarHandle BIG_ENDIAN_LONG =
            MethodHandles.byteArrayViewVarHandle(long[].class, ByteOrder.BIG_ENDIAN);

    private final int suffixBytes;
    private final int timeBytes;

    KeyFormat(int suffixBytes, int timeBytes) {
        this.suffixBytes = suffixBytes;
        this.timeBytes = timeBytes;
    }

    static byte[] window(Bytes key, long start, int sequence) {
        return WINDOW.begin(key.get(), key.get().length).putLong(start).putInt(sequence).array();
    }

    static byte[] session(Bytes key, long start, long end) {
        return SESSION.begin(key.get(), key.get().length).putLong(end).putLong(start).array();
    }

    static long sessionStart(byte[] stored) {
        return timeAt(stored, stored.length - Long.BYTES);
    }

    long time(byte[] stored) {
        return timeAt(stored, keyLength(stored));
    }

    static long timeAt(byte[] bytes, int offset) {
        return (long) BIG_ENDIAN_LONG.get(bytes, offset);
    }

    int suffixBytes() {
        return suffixBytes;
    }

    Bytes key(byte[] stored) {
        return Bytes.wrap(Arrays.copyOf(stored, keyLength(stored)));
    }

    boolean hasKey(byte[] stored, Bytes key) {
        return compareKey(stored, key.get()) == 0;
    }

    /** A null bound is no bound. */
    boolean hasKeyBetween(byte[] stored, Bytes from, Bytes to) {
        return (from == null || compareKey(stored, from.get()) >= 0)
                && (to == null || compareKey(stored, to.get()) <= 0);
    }

    /** Returns the smallest stored key for this key and time. */
    byte[] first(byte[] key, long time) {
        return begin(key, key.length).putLong(time).array();
    }

    /** Returns the largest stored key for this key and time. */
    byte[] last(byte[] key, long time) {
        return last(key, key.length, time);
    }

    /**
     * Returns the largest stored key for any key up to this one. It can belong to a prefix of the key, because the
     * prefix may sort later once its suffix is appended.
     */
    byte[] lastOfRange(byte[] key, long time) {
        byte[] suffix = last(key, 0, time);
        byte[] whole = last(key, time);
        byte[] last = whole;
        for (int length = 0; length < key.length; length++) {
            if (Arrays.compareUnsigned(suffix, 0, suffixBytes, whole, length, whole.length) > 0) {
                byte[] candidate = last(key, length, time);
                last = Arrays.compareUnsigned(candidate, last) > 0 ? candidate : last;
            }
        }
        return last;
    }

    /** Moves the times in front of the key. */
    byte[] toTimeFirst(byte[] stored) {
        return swap(stored, keyLength(stored), timeBytes);
    }

    byte[] fromTimeFirst(byte[] timeFirst) {
        return swap(timeFirst, timeBytes, keyLength(timeFirst));
    }

    private static byte[] swap(byte[] bytes, int firstLength, int secondLength) {
        byte[] swapped = bytes.clone();
        System.arraycopy(bytes, firstLength, swapped, 0, secondLength);
        System.arraycopy(bytes, 0, swapped, secondLength, firstLength);
        return swapped;
    }

    private byte[] last(byte[] key, int length, long time) {
        byte[] last = begin(key, length).putLong(time).array();
        Arrays.fill(last, length + Long.BYTES, last.length, (byte) 0xff);
        return last;
    }

    private ByteBuffer begin(byte[] key, int length) {
        return ByteBuffer.allocate(length + suffixBytes).put(key, 0, length);
    }

    private int compareKey(byte[] stored, byte[] key) {
        return Arrays.compareUnsigned(stored, 0, keyLength(stored), key, 0, key.length);
    }

    private int keyLength(byte[] stored) {
        return stored.length - suffixBytes;
    }
}
