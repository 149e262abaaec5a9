package org.hashkv;

/**
 * An optimistic transaction. It reads a snapshot and its own writes, which are invisible to others until
 * {@link #commit()}. It holds no lock, so a thread may block inside it, or pass it to another thread.
 */
public final class Transaction extends StoreWriter implements AutoCloseable {
    Transaction(Handle handle) {
        super(handle);
    }

    /**
     * Returns another namespace in the same transaction.
     *
     * @param name its name
     * @return a handle that ends with this transaction, and whose own {@link #close()} does nothing
     */
    public Transaction namespace(String name) {
        return new Transaction(handle.namespace(name));
    }

    /**
     * Applies the writes, in all namespaces, as one commit, and finishes the transaction.
     *
     * @throws ConflictException if another commit has changed a key that the transaction read or found absent, or
     *     any key in the part of a range that it scanned or counted, or if a key that it read has expired
     */
    public void commit() {
        if (!handle.end(Downcall.COMMIT)) {
            throw handle.endedException();
        }
    }

    /** Discards the writes and finishes the transaction. Harmless if it has already finished. */
    public void rollback() {
        handle.end(Downcall.ROLLBACK);
    }

    /** {@return whether the transaction has been committed or rolled back} */
    public boolean isFinished() {
        return handle.hasEnded();
    }

    /** Rolls the transaction back, unless it has finished. */
    @Override
    public void close() {
        handle.close();
    }

    /** Each fetched entry can make the commit conflict, so a cursor must not fetch more than its caller reads. */
    @Override
    int maxFetch() {
        return 1;
    }
}
