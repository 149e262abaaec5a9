package org.hashkv;

import static org.hashkv.Programs.assertMentions;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.nio.file.Path;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class SavedOptionsTest {
    @TempDir
    Path path;

    @Test
    void anOpenUsesTheSavedValueOfEachOptionThatItDoesNotName() {
        try (HashKV db = HashKV.open(path, Options.builder().ordered(true).sync(SyncMode.NEVER).build())) {
            db.saveOptions();
        }
        try (HashKV db = HashKV.open(path)) {
            assertMentions(db.options().toString(), "ordered=true", "sync=never");
        }
        try (HashKV db = HashKV.open(path, Options.builder().sync(SyncMode.INTERVAL).build())) {
            assertMentions(db.options().toString(), "ordered=true", "sync=interval");
        }
    }

    @Test
    void onlyConfigureCanAddASizeLimit() {
        Options cache = Options.builder().maxSize(2 << 20).build();
        HashKV.configure(path, Options.of("ordered=true"));
        assertThrows(InvalidOptionException.class, () -> HashKV.open(path, cache));
        assertMentions(HashKV.configure(path, cache).toString(), "ordered=true", "max_size=2MiB");
        try (HashKV db = HashKV.open(path)) {
            assertMentions(db.options().toString(), "ordered=true", "max_size=2MiB");
        }
    }

    @Test
    void badCallsAreRefused() {
        assertThrows(InvalidOptionException.class, () -> HashKV.configure(path, Options.of("colour=red")));
        assertThrows(NoStoreException.class, () -> HashKV.configure(path.resolve("none"), Options.of("create=false")));
        HashKV.open(path).close();
        try (HashKV db = HashKV.open(path, Options.of("read_only=true"))) {
            assertThrows(ReadOnlyException.class, db::saveOptions);
        }
    }
}
