package org.hashkv;

/** An option is unknown or has a bad value. The message lists the valid choices. */
public final class InvalidOptionException extends InvalidArgumentException {
    private static final long serialVersionUID = 1L;

    InvalidOptionException(String message) {
        super(message);
    }
}
