package org.hashkv;

/** A {@link ProgressListener} cancelled the operation, or a thread that reads {@link Changes} was interrupted. */
public final class CancelledException extends HashKVException {
    private static final long serialVersionUID = 1L;

    CancelledException(String message) {
        super(message);
    }
}
