package org.hashkv;

/** The store is already open elsewhere, in a mode that conflicts with these options. */
public final class LockedException extends HashKVException {
    private static final long serialVersionUID = 1L;

    LockedException(String message) {
        super(message);
    }
}
