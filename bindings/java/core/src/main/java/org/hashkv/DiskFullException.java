package org.hashkv;

/** The disk is full. Reads still work, and writes work again once there is space. */
public final class DiskFullException extends IoException {
    private static final long serialVersionUID = 1L;

    DiskFullException(String message, int errno) {
        super(message, errno);
    }
}
