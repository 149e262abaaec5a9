package org.hashkv;

/** The store is closed, or the snapshot, transaction, cursor, feed, batch or stream has ended. */
public final class ClosedException extends HashKVException {
    private static final long serialVersionUID = 1L;

    ClosedException(String message) {
        super(message);
    }
}
