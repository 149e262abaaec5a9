package org.hashkv;

/** The file system lacks something that the store needs to be safe. */
public final class UnsupportedFileSystemException extends HashKVException {
    private static final long serialVersionUID = 1L;

    UnsupportedFileSystemException(String message) {
        super(message);
    }
}
