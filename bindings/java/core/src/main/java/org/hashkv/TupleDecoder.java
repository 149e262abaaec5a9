package org.hashkv;

import static org.hashkv.TupleFormat.BYTES;
import static org.hashkv.TupleFormat.DOUBLE;
import static org.hashkv.TupleFormat.ESCAPE;
import static org.hashkv.TupleFormat.FALSE;
import static org.hashkv.TupleFormat.FLOAT;
import static org.hashkv.TupleFormat.LONG_NEGATIVE;
import static org.hashkv.TupleFormat.LONG_POSITIVE;
import static org.hashkv.TupleFormat.MAX_DEPTH;
import static org.hashkv.TupleFormat.NESTED;
import static org.hashkv.TupleFormat.NULL;
import static org.hashkv.TupleFormat.TEXT;
import static org.hashkv.TupleFormat.TRUE;
import static org.hashkv.TupleFormat.UUID_CODE;
import static org.hashkv.TupleFormat.ZERO;

import java.io.ByteArrayOutputStream;
import java.math.BigInteger;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.UUID;

/** Unpacks the elements of a {@link Tuple}. */
final class TupleDecoder {
    private final byte[] key;
    private int offset;
    /** Where the current top-level element begins, for the error message. */
    private int elementOffset;

    private TupleDecoder(byte[] key) {
        this.key = key;
    }

    static List<Object> decode(byte[] key) {
        TupleDecoder decoder = new TupleDecoder(key);
        List<Object> elements = new ArrayList<>();
        while (decoder.offset < key.length) {
            decoder.elementOffset = decoder.offset;
            elements.add(decoder.read(0));
        }
        return Collections.unmodifiableList(elements);
    }

    private Object read(int depth) {
        int code = readByte();
        if (code >= LONG_NEGATIVE && code <= LONG_POSITIVE) {
            return readInteger(code);
        }
        return switch (code) {
            case NULL -> {
                if (depth > 0) {
                    readByte(); // The escape.
                }
                yield null;
            }
            case BYTES -> readString();
            case TEXT -> readText();
            case NESTED -> readNested(depth);
            case FLOAT -> Float.intBitsToFloat((int) readFloatBits(Float.BYTES));
            case DOUBLE -> Double.longBitsToDouble(readFloatBits(Double.BYTES));
            case FALSE -> false;
            case TRUE -> true;
            case UUID_CODE -> new UUID(readBigEndian(Long.BYTES), readBigEndian(Long.BYTES));
            default -> throw malformed();
        };
    }

    private List<Object> readNested(int depth) {
        if (depth == MAX_DEPTH) {
            throw malformed();
        }
        List<Object> elements = new ArrayList<>();
        while (!takeTerminator()) {
            elements.add(read(depth + 1));
        }
        return Collections.unmodifiableList(elements);
    }

    private String readText() {
        byte[] bytes = readString();
        try {
            return Text.decode(bytes);
        } catch (InvalidArgumentException _) {
            throw malformed();
        }
    }

    private byte[] readString() {
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        while (!takeTerminator()) {
            int next = readByte();
            if (next == NULL) {
                readByte(); // The escape.
            }
            bytes.write(next);
        }
        return bytes.toByteArray();
    }

    /** Consumes the zero byte that ends a string or a nested tuple, and returns whether it came next. */
    private boolean takeTerminator() {
        boolean isTerminator = peek(offset) == NULL && peek(offset + 1) != ESCAPE;
        if (isTerminator) {
            offset++;
        }
        return isTerminator;
    }

    private Number readInteger(int code) {
        int length = switch (code) {
            case LONG_NEGATIVE -> readByte() ^ 0xff;
            case LONG_POSITIVE -> readByte();
            default -> Math.abs(code - ZERO);
        };
        boolean isNegative = code < ZERO;
        byte[] magnitude = new byte[length];
        for (int i = 0; i < length; i++) {
            magnitude[i] = (byte) (isNegative ? ~readByte() : readByte());
        }
        BigInteger number = new BigInteger(isNegative ? -1 : 1, magnitude);
        return number.bitLength() < Long.SIZE ? Long.valueOf(number.longValue()) : number;
    }

    private long readFloatBits(int length) {
        long signBit = 1L << (length * Byte.SIZE - 1);
        long bits = readBigEndian(length);
        return (bits & signBit) == 0 ? ~bits : bits ^ signBit;
    }

    private long readBigEndian(int length) {
        long bits = 0;
        for (int i = 0; i < length; i++) {
            bits = bits << Byte.SIZE | readByte();
        }
        return bits;
    }

    private int readByte() {
        if (offset == key.length) {
            throw malformed();
        }
        return peek(offset++);
    }

    /** Returns an unsigned byte, or -1 after the end of the key. */
    private int peek(int at) {
        return at < key.length ? Byte.toUnsignedInt(key[at]) : -1;
    }

    private InvalidArgumentException malformed() {
        return new InvalidArgumentException(
                "the key is not a packed tuple: it has no valid element at byte " + elementOffset);
    }
}
