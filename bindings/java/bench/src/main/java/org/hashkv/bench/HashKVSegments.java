package org.hashkv.bench;

import java.lang.foreign.MemorySegment;
import java.nio.file.Path;
import org.hashkv.HashKV;
import org.hashkv.Options;

/** hashkv through its MemorySegment API, with native memory that the caller owns. */
final class HashKVSegments implements Store {
    static final Options OPTIONS = Options.of("sync=never");

    private final Keys.Pair pair = Keys.Pair.direct();
    private final MemorySegment key = MemorySegment.ofBuffer(pair.key());
    private final MemorySegment value = MemorySegment.ofBuffer(pair.value());
    private final HashKV db;

    HashKVSegments(Path folder) {
        db = HashKV.open(folder, OPTIONS);
    }

    @Override
    public void put(long number) {
        pair.key(number);
        pair.value(number);
        db.put(key, value);
    }

    @Override
    public long get(long number) {
        pair.key(number);
        return db.getInto(key, value) == Keys.VALUE_BYTES ? pair.value().getLong(0) : -1;
    }

    @Override
    public void close() {
        db.close();
    }
}
