package org.hashkv.kafka;

import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.common.utils.Bytes;
import org.hashkv.Batch;
import org.hashkv.Cursor;
import org.hashkv.HashKV;
import org.hashkv.Scan;
import org.hashkv.Transaction;

/**
 * Buffered writes that are committed atomically.
 *
 * <p>A store has only one writer, so these writes do not need a transaction's snapshot, read set or key order. They are
 * buffered in hash tables, and move into a transaction only when a scan has to include them.
 */
final class PendingWrites implements Entries, AutoCloseable {
    /** The approximate memory that a write takes in addition to its key and value. */
    private static final int OVERHEAD_BYTES = 96;
    /** The tombstone. It is compared by identity, so it differs from an empty value. */
    private static final byte[] DELETED = {};

    private final HashKV db;
    private final Namespaces committed;
    private final Map<String, Map<Bytes, byte[]>> tables = new HashMap<>();
    /** Null until the first scan. From then on it has all the writes. */
    private Transaction transaction;
    private final Map<String, Transaction> transactionNamespaces = new HashMap<>();
    private volatile long bytes;

    PendingWrites(HashKV db, Namespaces committed) {
        this.db = db;
        this.committed = committed;
    }

    /** Needs no lock. */
    long bytes() {
        return bytes;
    }

    @Override
    public byte[] get(String namespace, byte[] key) {
        if (transaction != null) {
            return inTransaction(namespace).get(key);
        }
        Map<Bytes, byte[]> table = tables.get(namespace);
        byte[] value = table == null ? null : table.get(Bytes.wrap(key));
        if (value == null) {
            return committed.get(namespace, key);
        }
        return value == DELETED ? null : value.clone();
    }

    @Override
    public void put(String namespace, byte[] key, byte[] value) {
        Map<Bytes, byte[]> table = tables.get(namespace);
        if (table == null) {
            // Create the namespace now, so that scans find its segment. It stays empty until the commit.
            committed.open(namespace);
            table = new HashMap<>();
            tables.put(namespace, table);
        }
        if (transaction != null) {
            Namespaces.put(inTransaction(namespace), key, value);
        } else {
            // Copy the arrays, because the caller may reuse them.
            table.put(Bytes.wrap(key.clone()), value == null ? DELETED : value.clone());
        }
        bytes += OVERHEAD_BYTES + key.length + (value == null ? 0L : value.length);
    }

    @Override
    public Cursor scan(String namespace, Scan scan) {
        if (transaction == null) {
            moveIntoTransaction();
        }
        return inTransaction(namespace).scan(scan);
    }

    private void moveIntoTransaction() {
        transaction = db.transaction();
        try {
            tables.forEach((namespace, table) -> table.forEach((key, value) ->
                    Namespaces.put(inTransaction(namespace), key.get(), value == DELETED ? null : value)));
        } catch (RuntimeException e) {
            // The tables still have every write.
            close();
            transaction = null;
            transactionNamespaces.clear();
            throw e;
        }
        tables.clear();
    }

    private Transaction inTransaction(String namespace) {
        return transactionNamespaces.computeIfAbsent(namespace, transaction::namespace);
    }

    /** Commits the writes with the checkpoint. After a failure, a retry either commits all the writes or fails too. */
    void commit(Checkpoint checkpoint) {
        put(Checkpoint.NAMESPACE, Checkpoint.KEY, checkpoint.encode());
        if (transaction != null) {
            transaction.commit();
            return;
        }
        try (Batch batch = new Batch()) {
            tables.forEach((namespace, table) -> {
                batch.selectNamespace(namespace);
                table.forEach((key, value) -> {
                    if (value == DELETED) {
                        batch.delete(key.get());
                    } else {
                        batch.put(key.get(), value);
                    }
                });
            });
            db.write(batch);
        }
    }

    @Override
    public void close() {
        if (transaction != null) {
            transaction.close();
        }
    }
}
