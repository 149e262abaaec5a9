package org.hashkv;

/** A sync failed, a file of the open store was removed, or the index could not grow. Close it and open it again. */
public final class NeedsReopenException extends IoException {
    private static final long serialVersionUID = 1L;

    NeedsReopenException(String message, int errno) {
        super(message, errno);
    }
}
