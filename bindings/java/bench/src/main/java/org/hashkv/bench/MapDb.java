package org.hashkv.bench;

import java.nio.file.Path;
import org.mapdb.DB;
import org.mapdb.DBMaker;
import org.mapdb.HTreeMap;
import org.mapdb.Serializer;

/** MapDB's hash map in a mapped file, without transactions: its fastest setting, though it does not survive a kill. */
final class MapDb implements Store {
    private static final long START_BYTES = 512L << 20;

    private final Keys.Pair pair = Keys.Pair.onHeap();
    private final DB db;
    private final HTreeMap<byte[], byte[]> map;

    MapDb(Path folder) {
        db = DBMaker.fileDB(folder.resolve("map").toFile())
                .fileMmapEnable()
                .fileMmapPreclearDisable()
                .allocateStartSize(START_BYTES)
                .make();
        map = db.hashMap("map", Serializer.BYTE_ARRAY, Serializer.BYTE_ARRAY).valueInline().layout(8, 128, 4).create();
    }

    @Override
    public void put(long number) {
        map.put(pair.key(number).array(), pair.value(number).array());
    }

    @Override
    public long get(long number) {
        return Keys.numberOf(map.get(pair.key(number).array()));
    }

    @Override
    public void close() {
        db.close();
    }
}
