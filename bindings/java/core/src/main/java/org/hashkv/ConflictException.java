package org.hashkv;

/**
 * Another commit changed what a transaction read, scanned or counted. Nothing was written: run the transaction again,
 * as {@link HashKV#transact} does.
 */
public final class ConflictException extends HashKVException {
    private static final long serialVersionUID = 1L;

    ConflictException(String message) {
        super(message);
    }
}
