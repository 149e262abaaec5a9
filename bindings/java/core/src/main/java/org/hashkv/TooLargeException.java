package org.hashkv;

/** A key, value or name is past a limit, which the message states. */
public final class TooLargeException extends InvalidArgumentException {
    private static final long serialVersionUID = 1L;

    TooLargeException(String message) {
        super(message);
    }
}
