package org.hashkv;

import java.util.Arrays;
import java.util.HexFormat;

/**
 * One result of a scan. The arrays are copies that belong to the caller, and are compared by content.
 *
 * @param key the key
 * @param value its value, which is empty in a scan of {@linkplain Scan#keysOnly() keys only}
 * @param metadata the value's true size, write time and deadline
 */
public record Entry(byte[] key, byte[] value, Metadata metadata) {
    @Override
    public boolean equals(Object other) {
        return other instanceof Entry that
                && Arrays.equals(key, that.key)
                && Arrays.equals(value, that.value)
                && metadata.equals(that.metadata);
    }

    @Override
    public int hashCode() {
        return 31 * Arrays.hashCode(key) + metadata.hashCode();
    }

    @Override
    public String toString() {
        return "Entry[key=" + HexFormat.of().formatHex(key) + ", metadata=" + metadata + "]";
    }
}
