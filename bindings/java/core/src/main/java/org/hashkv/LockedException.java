package org.hashkv;

/** The store is open elsewhere in a way that rules out these options. */
public final class LockedException extends HashKVException {
    private static final long serialVersionUID = 1L;

    LockedException(String message) {
        super(message);
    }
}
