package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.file.Path;
import java.time.Duration;
import java.util.Optional;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class TotalsTest {
    private static final Options CACHE = Options.of("shared=true,max_size=4MiB");

    @Test
    void totalsIncludeTheReadsOfOtherOpens(@TempDir Path path) {
        byte[] key = {1};
        try (HashKV db = HashKV.open(path, CACHE)) {
            db.put(key, key);
            db.get(key);
            try (HashKV other = HashKV.open(path, CACHE)) {
                other.get(key);
                other.get(new byte[0]);
            }
            db.sync();
            Stats stats = db.stats();
            assertEquals(1, stats.hits());
            assertEquals(new Totals(2, 1, 0, 0, Duration.ZERO, Duration.ZERO, Optional.empty(), Optional.empty()),
                    stats.totals());
        }
    }
}
