package org.hashkv;

/** The operating system reported a failure. */
public final class IoException extends HashKVException {
    private static final long serialVersionUID = 1L;

    IoException(String message) {
        super(message);
    }
}
