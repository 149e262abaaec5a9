package org.hashkv;

/** A write was attempted on a store that is open for reading only. */
public final class ReadOnlyException extends HashKVException {
    private static final long serialVersionUID = 1L;

    ReadOnlyException(String message) {
        super(message);
    }
}
