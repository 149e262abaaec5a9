package org.hashkv;

import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.List;
import java.util.Random;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.io.TempDir;

/** Gives each test an empty store with small segments. */
abstract class StoreFixture {
    static final Options SMALL = Options.builder().segmentSize(256 << 10).blobThreshold(64 << 10).build();
    static final byte[] KEY = bytes("key");

    @TempDir
    Path folder;
    Path path;
    HashKV db;

    @BeforeEach
    void openStore() {
        path = folder.resolve("store");
        db = HashKV.open(path, SMALL);
    }

    @AfterEach
    void closeStore() {
        db.close();
    }

    static byte[] bytes(Object text) {
        return text.toString().getBytes(StandardCharsets.UTF_8);
    }

    static String text(byte[] bytes) {
        return bytes == null ? null : new String(bytes, StandardCharsets.UTF_8);
    }

    static byte[] noise(long seed, int length) {
        byte[] bytes = new byte[length];
        new Random(seed).nextBytes(bytes);
        return bytes;
    }

    static List<String> keys(Cursor cursor) {
        return cursor.stream().map(entry -> text(entry.key())).toList();
    }

    /** Stores noise(i, 100) under the decimal text of each i below count. */
    void fill(int count) {
        for (int i = 0; i < count; i++) {
            db.put(bytes(i), noise(i, 100));
        }
    }
}
