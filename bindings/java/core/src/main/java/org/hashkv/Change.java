package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.MemorySegment;
import java.nio.charset.StandardCharsets;
import java.time.Instant;
import java.util.HexFormat;
import java.util.Optional;
import java.util.function.LongFunction;

/**
 * One change of a {@link Commit}. It is immutable, and stays usable after its feed has moved on or has been closed.
 *
 * <p>A value of more than 4 MiB is not loaded until it is asked for. It can be read for as long as the store is open,
 * and its file keeps its disk space until this object has been garbage collected.
 */
public final class Change {
    private final ChangeKind kind;
    private final String namespace;
    private final byte[] key;
    private final long size;
    private final long expiresAtMs;
    // A put has exactly one of these two, and any other change has neither.
    private final byte[] value;
    private final LargeValue largeValue;

    /** Copies a hashkv_change. {@code openLargeValue} is given the value's size. */
    Change(MemorySegment struct, LongFunction<LargeValue> openLargeValue) {
        kind = ChangeKind.of(struct.get(JAVA_INT, Layouts.CHANGE_KIND));
        namespace = new String(copy(struct, Layouts.CHANGE_NAMESPACE), StandardCharsets.UTF_8);
        key = kind == ChangeKind.PUT || kind == ChangeKind.DELETE ? copy(struct, Layouts.CHANGE_KEY) : null;
        size = struct.get(JAVA_LONG, Layouts.CHANGE_SIZE);
        expiresAtMs = struct.get(JAVA_LONG, Layouts.CHANGE_EXPIRES_AT);
        boolean isLarge = struct.get(JAVA_BOOLEAN, Layouts.CHANGE_IS_LARGE);
        value = kind == ChangeKind.PUT && !isLarge ? copy(struct, Layouts.CHANGE_VALUE) : null;
        largeValue = isLarge ? openLargeValue.apply(size) : null;
    }

    /** {@return what happened} */
    public ChangeKind kind() {
        return kind;
    }

    /** {@return the name of the namespace, which is empty for the default one} */
    public String namespace() {
        return namespace;
    }

    /** {@return a copy of the key, or null for a clear or a drop} */
    public byte[] key() {
        return key == null ? null : key.clone();
    }

    /**
     * {@return a copy of a put's whole value, or null for any other change} Each call reads a large value again. To
     * read one in bounded memory, use {@link #openValue()}.
     *
     * @throws TooLargeException if the value does not fit an array
     * @throws ClosedException if the value is large and the store has been closed
     */
    public byte[] value() {
        if (largeValue != null) {
            return largeValue.readAll();
        }
        return value == null ? null : value.clone();
    }

    /** {@return a new stream of a put's value, of any size, or null for any other change} */
    public ValueReader openValue() {
        if (largeValue != null) {
            return largeValue.open();
        }
        return value == null ? null : new ValueReader(value);
    }

    /** {@return the length of a put's value, or 0 for any other change} */
    public long size() {
        return size;
    }

    /** {@return when a put's key expires, or empty if it never does} The feed shows no change at that moment. */
    public Optional<Instant> expiresAt() {
        return expiresAtMs < 0 ? Optional.empty() : Optional.of(Instant.ofEpochMilli(expiresAtMs));
    }

    @Override
    public String toString() {
        String hex = key == null ? null : HexFormat.of().formatHex(key);
        return "Change[kind=" + kind + ", namespace=" + namespace + ", key=" + hex + ", size=" + size + "]";
    }

    private static byte[] copy(MemorySegment struct, long offset) {
        return Bytes.toArray(Bytes.contents(struct, offset));
    }
}
