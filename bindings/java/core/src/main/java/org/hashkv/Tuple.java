package org.hashkv;

import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import java.util.stream.Collectors;

/**
 * An immutable composite key in FoundationDB's tuple encoding. Packed tuples sort element by element, and are the same
 * bytes in Rust, Python and Java. Two tuples are equal if their packed bytes are.
 *
 * <p>An element has one of these types. Elements of different types sort in this order:
 * <ol>
 *   <li>{@code null}
 *   <li>{@code byte[]}
 *   <li>{@link String}, which sorts by its UTF-8 bytes
 *   <li>a nested {@link List} or {@code Tuple}, at most 64 deep, which is read back as a list
 *   <li>{@link Byte}, {@link Short}, {@link Integer}, {@link Long}, or a {@link java.math.BigInteger} of at most 255
 *       bytes, which is read back as a {@code Long} if it fits and as a {@code BigInteger} otherwise
 *   <li>{@link Float}
 *   <li>{@link Double}
 *   <li>{@link Boolean}
 *   <li>{@link java.util.UUID}, which sorts by its unsigned bytes
 * </ol>
 *
 * {@snippet :
 * db.put(Tuple.of("ann", 7).pack(), order);
 * long orders = db.count(Scan.all().tuplePrefix(Tuple.of("ann")));
 * }
 */
public final class Tuple implements Comparable<Tuple> {
    private final byte[] packed;

    private Tuple(byte[] packed) {
        this.packed = packed;
    }

    /**
     * {@return a tuple of these elements}
     *
     * @param elements the elements, which are copied
     * @throws InvalidArgumentException if an element has an unsupported type, is text with half of a surrogate pair, or
     *     is past a limit
     */
    public static Tuple of(Object... elements) {
        return new Tuple(TupleEncoder.encode(Arrays.asList(elements)));
    }

    /**
     * {@return the tuple that a key stands for}
     *
     * @param key what {@link #pack()} returned
     * @throws InvalidArgumentException if the key is not a packed tuple
     */
    public static Tuple unpack(byte[] key) {
        byte[] packed = key.clone();
        TupleDecoder.decode(packed); // Refuse a malformed key now, and not when its elements are read.
        return new Tuple(packed);
    }

    /** {@return this tuple as a key} */
    public byte[] pack() {
        return packed.clone();
    }

    /** {@return a copy of the elements, in an unmodifiable list} Each call decodes the tuple. */
    public List<Object> elements() {
        return TupleDecoder.decode(packed);
    }

    /** Compares two tuples in the order of their keys in a sorted scan. */
    @Override
    public int compareTo(Tuple other) {
        return Arrays.compareUnsigned(packed, other.packed);
    }

    @Override
    public boolean equals(Object other) {
        return other instanceof Tuple tuple && Arrays.equals(packed, tuple.packed);
    }

    @Override
    public int hashCode() {
        return Arrays.hashCode(packed);
    }

    @Override
    public String toString() {
        return describe(elements());
    }

    private static String describe(Object element) {
        return switch (element) {
            case List<?> list -> list.stream().map(Tuple::describe).collect(Collectors.joining(", ", "(", ")"));
            case String text -> '"' + text + '"';
            case byte[] bytes -> "0x" + HexFormat.of().formatHex(bytes);
            case null, default -> String.valueOf(element);
        };
    }
}
