package org.hashkv.bench;

import java.nio.file.Path;
import org.hashkv.HashKV;

/** hashkv through its byte array API, which allocates an array for each value that it reads. */
final class HashKVArrays implements Store {
    private final Keys.Pair pair = Keys.Pair.onHeap();
    private final HashKV db;

    HashKVArrays(Path folder) {
        db = HashKV.open(folder, HashKVSegments.OPTIONS);
    }

    @Override
    public void put(long number) {
        db.put(pair.key(number).array(), pair.value(number).array());
    }

    @Override
    public long get(long number) {
        return Keys.numberOf(db.get(pair.key(number).array()));
    }

    @Override
    public void close() {
        db.close();
    }
}
