package org.hashkv;

/** The path is a file, or a folder that holds something other than a store. */
public final class NotAStoreException extends HashKVException {
    private static final long serialVersionUID = 1L;

    NotAStoreException(String message) {
        super(message);
    }
}
