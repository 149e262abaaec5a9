package org.hashkv;

/** The operating system reported a failure. */
public sealed class IoException extends HashKVException permits DiskFullException, NeedsReopenException {
    private static final long serialVersionUID = 1L;

    /** Zero if it is not known. */
    private final int errno;

    IoException(String message, int errno) {
        super(message);
        this.errno = errno;
    }

    /** {@return the operating system's number for the failure, or 0 if it is not known} */
    public int errno() {
        return errno;
    }
}
