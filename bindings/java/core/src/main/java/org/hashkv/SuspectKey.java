package org.hashkv;

import java.util.Arrays;
import java.util.HexFormat;

/**
 * A key whose last write may have been lost, so that the repaired store has an older value.
 *
 * @param namespace the name of the key's namespace
 * @param key the key, which is compared by content
 */
public record SuspectKey(String namespace, byte[] key) {
    @Override
    public boolean equals(Object other) {
        return other instanceof SuspectKey that && namespace.equals(that.namespace) && Arrays.equals(key, that.key);
    }

    @Override
    public int hashCode() {
        return 31 * namespace.hashCode() + Arrays.hashCode(key);
    }

    @Override
    public String toString() {
        return "SuspectKey[namespace=" + namespace + ", key=" + HexFormat.of().formatHex(key) + "]";
    }

    static SuspectKey read(Struct struct) {
        return new SuspectKey(struct.text("namespace_name"), struct.bytes("key"));
    }
}
