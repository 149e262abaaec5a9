package org.hashkv.bench;

import java.nio.ByteBuffer;
import java.nio.file.Path;
import org.lmdbjava.Dbi;
import org.lmdbjava.DbiFlags;
import org.lmdbjava.Env;
import org.lmdbjava.EnvFlags;
import org.lmdbjava.Txn;

/** LMDB with a writable map, direct buffers and no checks. Its gets share one transaction, its fastest way to read. */
final class Lmdb implements Store {
    private static final long MAP_BYTES = 2L << 30;

    static {
        System.setProperty(Env.DISABLE_CHECKS_PROP, "true");
    }

    private final Keys.Pair pair = Keys.Pair.direct();
    private final Env<ByteBuffer> environment;
    private final Dbi<ByteBuffer> db;
    private Txn<ByteBuffer> reading;

    Lmdb(Path folder) {
        environment = Env.create()
                .setMapSize(MAP_BYTES)
                .open(folder.toFile(), EnvFlags.MDB_NOSYNC, EnvFlags.MDB_WRITEMAP, EnvFlags.MDB_NOTLS);
        db = environment.openDbi((byte[]) null, DbiFlags.MDB_CREATE);
    }

    @Override
    public void load() {
        try (Txn<ByteBuffer> writing = environment.txnWrite()) {
            for (int number = 0; number < Keys.COUNT; number++) {
                db.put(writing, pair.key(number), pair.value(number));
            }
            writing.commit();
        }
    }

    @Override
    public void put(long number) {
        db.put(pair.key(number), pair.value(number));
    }

    @Override
    public long get(long number) {
        if (reading == null) {
            reading = environment.txnRead();
        }
        return pair.value().put(0, db.get(reading, pair.key(number)), 0, Keys.VALUE_BYTES).getLong(0);
    }

    @Override
    public void close() {
        if (reading != null) {
            reading.close();
        }
        environment.close();
    }
}
