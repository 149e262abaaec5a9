package org.hashkv;

/** An argument is invalid, such as a time to live of zero. */
public sealed class InvalidArgumentException extends HashKVException permits InvalidOptionException, TooLargeException {
    private static final long serialVersionUID = 1L;

    InvalidArgumentException(String message) {
        super(message);
    }
}
