package org.hashkv;

/** Stored bytes are damaged. The message names the file and the offset. */
public final class CorruptionException extends HashKVException {
    private static final long serialVersionUID = 1L;

    CorruptionException(String message) {
        super(message);
    }
}
