package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.file.Path;
import org.hashkv.HashKV;
import org.hashkv.Options;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class SavedOptionsTest {
    @Test
    void aSavedSizeLimitEvictsNoState(@TempDir Path directory) {
        new Task(directory, Guarantee.AT_LEAST_ONCE).close();
        HashKV.configure(directory.resolve("hashkv").resolve(Task.STORE), Options.of("max_size=1MiB,create=false"));
        try (Task task = new Task(directory, Guarantee.AT_LEAST_ONCE)) {
            for (int i = 0; i < 500; i++) {
                task.process(i, "key" + i, "v".repeat(3000));
            }
            assertEquals(500, task.contents().size());
        }
    }
}
