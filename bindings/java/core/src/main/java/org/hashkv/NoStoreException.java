package org.hashkv;

/** There is no store at the path, and the options forbid creating one. */
public final class NoStoreException extends HashKVException {
    private static final long serialVersionUID = 1L;

    NoStoreException(String message) {
        super(message);
    }
}
