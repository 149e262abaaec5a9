package org.hashkv;

/** The engine could not get native memory. */
public final class OutOfMemoryException extends HashKVException {
    private static final long serialVersionUID = 1L;

    OutOfMemoryException(String message) {
        super(message);
    }
}
