package org.hashkv;

/** The store was written in a format that this version cannot read. */
public final class UnsupportedFormatException extends HashKVException {
    private static final long serialVersionUID = 1L;

    UnsupportedFormatException(String message) {
        super(message);
    }
}
