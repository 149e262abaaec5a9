package org.hashkv;

import static org.hashkv.TupleFormat.BYTES;
import static org.hashkv.TupleFormat.DOUBLE;
import static org.hashkv.TupleFormat.ESCAPE;
import static org.hashkv.TupleFormat.FALSE;
import static org.hashkv.TupleFormat.FLOAT;
import static org.hashkv.TupleFormat.LONG_NEGATIVE;
import static org.hashkv.TupleFormat.LONG_POSITIVE;
import static org.hashkv.TupleFormat.MAX_DEPTH;
import static org.hashkv.TupleFormat.MAX_INTEGER_BYTES;
import static org.hashkv.TupleFormat.NESTED;
import static org.hashkv.TupleFormat.NULL;
import static org.hashkv.TupleFormat.TEXT;
import static org.hashkv.TupleFormat.TRUE;
import static org.hashkv.TupleFormat.UUID_CODE;
import static org.hashkv.TupleFormat.ZERO;

import java.io.ByteArrayOutputStream;
import java.math.BigInteger;
import java.util.List;
import java.util.UUID;

/** Packs the elements of a {@link Tuple}. */
final class TupleEncoder {
    private final ByteArrayOutputStream key = new ByteArrayOutputStream();

    private TupleEncoder() {}

    static byte[] encode(List<?> elements) {
        TupleEncoder encoder = new TupleEncoder();
        elements.forEach(element -> encoder.write(element, 0));
        return encoder.key.toByteArray();
    }

    private void write(Object element, int depth) {
        switch (element) {
            case null -> {
                key.write(NULL);
                if (depth > 0) {
                    key.write(ESCAPE);
                }
            }
            case byte[] bytes -> writeString(BYTES, bytes);
            case String text -> writeString(TEXT, Text.encode(text));
            case List<?> list -> writeNested(list, depth);
            case Tuple tuple -> writeNested(tuple.elements(), depth);
            case Byte _, Short _, Integer _, Long _ -> writeInteger(BigInteger.valueOf(((Number) element).longValue()));
            case BigInteger number -> writeInteger(number);
            case Float number -> writeFloat(FLOAT, Float.floatToRawIntBits(number), Float.BYTES);
            case Double number -> writeFloat(DOUBLE, Double.doubleToRawLongBits(number), Double.BYTES);
            case Boolean isTrue -> key.write(isTrue ? TRUE : FALSE);
            case UUID uuid -> {
                key.write(UUID_CODE);
                writeBigEndian(uuid.getMostSignificantBits(), Long.BYTES);
                writeBigEndian(uuid.getLeastSignificantBits(), Long.BYTES);
            }
            default -> throw new InvalidArgumentException("a tuple cannot hold a " + element.getClass().getTypeName()
                    + "; use null, byte[], String, List, an integer, Float, Double, Boolean or UUID");
        }
    }

    private void writeString(int code, byte[] bytes) {
        key.write(code);
        for (byte next : bytes) {
            key.write(next);
            if (next == NULL) {
                key.write(ESCAPE);
            }
        }
        key.write(NULL);
    }

    private void writeNested(List<?> elements, int depth) {
        if (depth == MAX_DEPTH) {
            throw new TooLargeException("tuples can nest at most " + MAX_DEPTH + " deep");
        }
        key.write(NESTED);
        elements.forEach(element -> write(element, depth + 1));
        key.write(NULL);
    }

    private void writeInteger(BigInteger number) {
        BigInteger magnitude = number.abs();
        int length = Math.ceilDiv(magnitude.bitLength(), Byte.SIZE);
        if (length > MAX_INTEGER_BYTES) {
            throw new TooLargeException("an integer in a tuple can have at most " + MAX_INTEGER_BYTES + " bytes");
        }
        boolean isNegative = number.signum() < 0;
        // FoundationDB's Python package uses the long form for 2^64 - 1 too.
        if (length > Long.BYTES || magnitude.bitCount() == Long.SIZE) {
            key.write(isNegative ? LONG_NEGATIVE : LONG_POSITIVE);
            key.write(isNegative ? ~length : length);
        } else {
            key.write(isNegative ? ZERO - length : ZERO + length);
        }
        // The array may begin with an extra zero byte for the sign.
        byte[] bytes = magnitude.toByteArray();
        for (int i = bytes.length - length; i < bytes.length; i++) {
            key.write(isNegative ? ~bytes[i] : bytes[i]);
        }
    }

    /** Flips the sign bit of a positive number and every bit of a negative one, so that the bytes sort as numbers. */
    private void writeFloat(int code, long bits, int length) {
        long signBit = 1L << (length * Byte.SIZE - 1);
        key.write(code);
        writeBigEndian((bits & signBit) == 0 ? bits ^ signBit : ~bits, length);
    }

    private void writeBigEndian(long bits, int length) {
        for (int i = length - 1; i >= 0; i--) {
            key.write((int) (bits >>> (i * Byte.SIZE)));
        }
    }
}
