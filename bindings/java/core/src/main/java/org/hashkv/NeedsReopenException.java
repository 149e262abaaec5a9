package org.hashkv;

/** A sync failed, so the store refuses writes until it is closed and opened again. */
public final class NeedsReopenException extends IoException {
    private static final long serialVersionUID = 1L;

    NeedsReopenException(String message, int errno) {
        super(message, errno);
    }
}
