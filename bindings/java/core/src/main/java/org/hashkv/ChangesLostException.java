package org.hashkv;

/**
 * The change feed cannot continue from a bookmark, which is too old, or from another store or history. To start again,
 * take a snapshot, read it, and follow the changes from {@linkplain Snapshot#bookmark() its bookmark}.
 */
public final class ChangesLostException extends HashKVException {
    private static final long serialVersionUID = 1L;

    ChangesLostException(String message) {
        super(message);
    }
}
