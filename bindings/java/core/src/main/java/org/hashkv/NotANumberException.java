package org.hashkv;

/** The value to increment is not a decimal number, or the result would overflow. */
public final class NotANumberException extends HashKVException {
    private static final long serialVersionUID = 1L;

    NotANumberException(String message) {
        super(message);
    }
}
