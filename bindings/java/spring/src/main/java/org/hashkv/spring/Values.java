package org.hashkv.spring;

import java.lang.System.Logger.Level;
import java.util.Arrays;
import java.util.concurrent.atomic.AtomicBoolean;
import org.hashkv.Codec;
import org.springframework.cache.Cache.ValueWrapper;
import org.springframework.cache.support.SimpleValueWrapper;

/** The stored form of one cache's values: a tag byte, followed by the codec's bytes unless the value is null. */
final class Values {
    private static final System.Logger LOG = System.getLogger(HashKVCacheManager.class.getName());
    private static final byte NULL_TAG = 0;
    private static final byte VALUE_TAG = 1;

    private final String cacheName;
    private final Codec<Object> codec;
    private final AtomicBoolean hasWarned = new AtomicBoolean();

    // Spring's caches are untyped, so a value of the wrong type can only fail in the codec, when it is put.
    @SuppressWarnings("unchecked")
    Values(String cacheName, Codec<?> codec) {
        this.cacheName = cacheName;
        this.codec = (Codec<Object>) codec;
    }

    byte[] encode(Object value) {
        if (value == null) {
            return new byte[] {NULL_TAG};
        }
        byte[] encoded = codec.encode(value);
        byte[] stored = new byte[1 + encoded.length];
        stored[0] = VALUE_TAG;
        System.arraycopy(encoded, 0, stored, 1, encoded.length);
        return stored;
    }

    /**
     * Returns null for a miss. An unreadable value is a miss too: entries outlive the classes that wrote them, and an
     * error would repeat on every call until the entry expired.
     */
    ValueWrapper decode(byte[] stored) {
        if (stored == null) {
            return null;
        }
        try {
            return new SimpleValueWrapper(decodeTagged(stored));
        } catch (RuntimeException | LinkageError failure) {
            // After a deployment every entry may be unreadable, so only the first one is a warning.
            Level level = hasWarned.getAndSet(true) ? Level.DEBUG : Level.WARNING;
            LOG.log(level, () -> "cache \"" + cacheName + "\" treats an unreadable value as a miss", failure);
            return null;
        }
    }

    private Object decodeTagged(byte[] stored) {
        if (stored.length == 1 && stored[0] == NULL_TAG) {
            return null;
        }
        if (stored.length == 0 || stored[0] != VALUE_TAG) {
            throw new IllegalArgumentException("the value was not written by a HashKVCacheManager");
        }
        return codec.decode(Arrays.copyOfRange(stored, 1, stored.length));
    }
}
