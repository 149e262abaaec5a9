package org.hashkv;

/** Another commit changed what a transaction read. Nothing was written: run the transaction again. */
public final class ConflictException extends HashKVException {
    private static final long serialVersionUID = 1L;

    ConflictException(String message) {
        super(message);
    }
}
