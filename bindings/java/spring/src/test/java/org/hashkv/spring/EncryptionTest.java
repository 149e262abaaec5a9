package org.hashkv.spring;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.stream.Stream;
import org.hashkv.Options;
import org.hashkv.WrongKeyException;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class EncryptionTest {
    @TempDir
    Path folder;

    @Test
    void onlyTheRightKeyFileOpensTheCaches(@TempDir Path keys) throws IOException {
        String withKey = "max_size=4MiB,key_file=" + Files.writeString(keys.resolve("Cache.KEY"), "1f".repeat(32));
        String withOtherKey = "key_file=" + Files.writeString(keys.resolve("other"), "2e".repeat(32));
        try (HashKVCacheManager manager = open(withKey)) {
            assertTrue(manager.store().isEncrypted());
            manager.getCache("private-name").put("private-key", "private-value");
        }
        assertThrows(WrongKeyException.class, () -> open(withOtherKey));
        assertThrows(WrongKeyException.class, () -> open(""));
        try (HashKVCacheManager manager = open(withKey)) {
            assertEquals("private-value", manager.getCache("private-name").get("private-key", String.class));
        }
        try (Stream<Path> files = Files.walk(folder)) {
            for (Path file : files.filter(Files::isRegularFile).toList()) {
                assertFalse(Files.readString(file, StandardCharsets.ISO_8859_1).contains("private-"), file.toString());
            }
        }
    }

    private HashKVCacheManager open(String options) {
        return HashKVCacheManager.builder(folder).options(Options.of(options)).build();
    }
}
