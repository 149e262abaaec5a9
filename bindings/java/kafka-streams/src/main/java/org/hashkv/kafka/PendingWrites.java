package org.hashkv.kafka;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import org.hashkv.Batch;
import org.hashkv.Cursor;
import org.hashkv.Entry;
import org.hashkv.HashKV;
import org.hashkv.Scan;
import org.hashkv.Transaction;
import org.hashkv.kafka.WriteTable.Write;

/**
 * Buffered writes that are committed atomically.
 *
 * <p>A store has only one writer, so these writes do not need a transaction's snapshot or read set. They are buffered
 * in tables, and a short scan takes a copy of those in its range. They move into a transaction only for other scans,
 * because its cursors have a snapshot of the writes without copying them.
 */
final class PendingWrites implements Entries, AutoCloseable {
    /** The approximate memory that a write takes in addition to its key and value. */
    private static final int OVERHEAD_BYTES = 96;
    /** The most writes that a short scan copies. The limit keeps a scan cheap if its caller reads only one entry. */
    static final int MAX_COPIED_WRITES = 256;

    private final HashKV db;
    private final Namespaces committed;
    private final Map<String, WriteTable> tables = new HashMap<>();
    /** Null until a scan needs it. From then on it has all the writes. */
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
        WriteTable table = tables.get(namespace);
        Write write = table == null ? null : table.get(key);
        return write == null ? committed.get(namespace, key) : write.copyOfValue();
    }

    @Override
    public List<byte[]> getMany(String namespace, List<byte[]> keys) {
        if (transaction != null) {
            return inTransaction(namespace).getMany(keys);
        }
        WriteTable table = tables.get(namespace);
        List<byte[]> values = new ArrayList<>(committed.getMany(namespace, keys));
        for (int i = 0; table != null && i < keys.size(); i++) {
            Write write = table.get(keys.get(i));
            if (write != null) {
                values.set(i, write.copyOfValue());
            }
        }
        return values;
    }

    @Override
    public void put(String namespace, byte[] key, byte[] value) {
        WriteTable table = tables.get(namespace);
        if (table == null) {
            // Create the namespace now, so that scans find its segment. It stays empty until the commit.
            committed.open(namespace);
            table = new WriteTable();
            tables.put(namespace, table);
        }
        if (transaction != null) {
            Namespaces.put(inTransaction(namespace), key, value);
        } else {
            table.put(key, value);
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

    @Override
    public Iterator<Entry> scanShort(String namespace, KeyRange range) {
        if (transaction == null) {
            WriteTable table = tables.get(namespace);
            List<Write> writes = table == null ? List.of() : table.within(range, MAX_COPIED_WRITES);
            if (writes != null) {
                Cursor cursor = committed.scan(namespace, range.scan());
                return writes.isEmpty() ? cursor : new MergingIterator(cursor, writes, range.reversed());
            }
        }
        return scan(namespace, range.scan());
    }

    private void moveIntoTransaction() {
        transaction = db.transaction();
        try {
            tables.forEach((namespace, table) -> table.all().forEach(write ->
                    Namespaces.put(inTransaction(namespace), write.key(), write.value())));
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
                for (Write write : table.all()) {
                    if (write.value() == null) {
                        batch.delete(write.key());
                    } else {
                        batch.put(write.key(), write.value());
                    }
                }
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
