package org.hashkv;

/** A failure of the store. Each cause has a subclass; this class itself is thrown only for a bug in the engine. */
public class HashKVException extends RuntimeException {
    private static final long serialVersionUID = 1L;

    HashKVException(String message) {
        super(message);
    }
}
