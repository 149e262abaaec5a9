package org.hashkv;

/** The disk is full. Reads go on, and so do writes once there is room. */
public final class DiskFullException extends IoException {
    private static final long serialVersionUID = 1L;

    DiskFullException(String message, int errno) {
        super(message, errno);
    }
}
