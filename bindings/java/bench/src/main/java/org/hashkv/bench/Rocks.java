package org.hashkv.bench;

import java.nio.file.Path;
import org.rocksdb.CompressionType;
import org.rocksdb.Options;
import org.rocksdb.ReadOptions;
import org.rocksdb.RocksDB;
import org.rocksdb.RocksDBException;
import org.rocksdb.WriteOptions;

/** RocksDB set up for point lookups, with direct buffers, the WAL enabled, and a cache that holds all the data. */
final class Rocks implements Store {
    private static final int CACHE_MIB = 1024;

    static {
        RocksDB.loadLibrary();
    }

    private final Keys.Pair pair = Keys.Pair.direct();
    private final Options options = new Options()
            .setCreateIfMissing(true)
            .optimizeForPointLookup(CACHE_MIB)
            .setCompressionType(CompressionType.NO_COMPRESSION);
    private final ReadOptions reads = new ReadOptions();
    private final WriteOptions writes = new WriteOptions();
    private final RocksDB db;

    Rocks(Path folder) throws RocksDBException {
        db = RocksDB.open(options, folder.toString());
    }

    @Override
    public void load() throws Exception {
        writes.setDisableWAL(true);
        Store.super.load();
        writes.setDisableWAL(false);
        db.compactRange();
    }

    @Override
    public void put(long number) throws RocksDBException {
        db.put(writes, pair.key(number), pair.value(number));
    }

    @Override
    public long get(long number) throws RocksDBException {
        return db.get(reads, pair.key(number), pair.value().clear()) == Keys.VALUE_BYTES ? pair.value().getLong(0) : -1;
    }

    @Override
    public void close() {
        db.close();
        writes.close();
        reads.close();
        options.close();
    }
}
