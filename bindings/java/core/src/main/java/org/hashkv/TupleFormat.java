package org.hashkv;

/** The type codes and limits of the tuple encoding. They must agree with src/base/tuple.rs. */
final class TupleFormat {
    static final int NULL = 0x00;
    static final int BYTES = 0x01;
    static final int TEXT = 0x02;
    static final int NESTED = 0x05;
    static final int LONG_NEGATIVE = 0x0b;
    /** A short integer's code is this plus its length, or minus its length if it is negative. */
    static final int ZERO = 0x14;
    static final int LONG_POSITIVE = 0x1d;
    static final int FLOAT = 0x20;
    static final int DOUBLE = 0x21;
    static final int FALSE = 0x26;
    static final int TRUE = 0x27;
    static final int UUID_CODE = 0x30;
    /** Follows a zero byte that does not end a string or a nested tuple. */
    static final int ESCAPE = 0xff;

    /** The limit keeps recursion within a small stack. */
    static final int MAX_DEPTH = 64;
    static final int MAX_INTEGER_BYTES = 255;

    private TupleFormat() {}
}
