package org.hashkv;

/** Converts the status codes of hashkv.h to results and exceptions. */
final class Status {
    static final int OK = 0;
    static final int NOT_FOUND = 1;
    static final int BUFFER_TOO_SMALL = 2;

    private Status() {}

    /** Returns false for NOT_FOUND and true for the other answers, and throws for a failure. */
    static boolean check(int status) {
        if (status > BUFFER_TOO_SMALL) {
            ErrorHandler.Failure failure = ErrorHandler.take();
            throw exception(status, failure.message(), failure.errno());
        }
        return status != NOT_FOUND;
    }

    static HashKVException exception(int status, String message, int errno) {
        return switch (status) {
            case 3 -> new InvalidArgumentException(message);
            case 4 -> new InvalidOptionException(message);
            case 5 -> new TooLargeException(message);
            case 6 -> new NoStoreException(message);
            case 7 -> new NotAStoreException(message);
            case 8 -> new UnsupportedFormatException(message);
            case 9 -> new LockedException(message);
            case 10 -> new ReadOnlyException(message);
            case 11 -> new ClosedException(message);
            case 12 -> new ConflictException(message);
            case 13 -> new CorruptionException(message);
            case 14 -> new DiskFullException(message, errno);
            case 15 -> new IoException(message, errno);
            case 16 -> new OutOfMemoryException(message);
            case 17 -> new NotANumberException(message);
            case 18 -> new CancelledException(message);
            case 19 -> new UnsupportedFileSystemException(message);
            case 20 -> new NeedsReopenException(message, errno);
            case 22 -> new ChangesLostException(message);
            case 23 -> new WrongKeyException(message);
            default -> new HashKVException(message);
        };
    }
}
