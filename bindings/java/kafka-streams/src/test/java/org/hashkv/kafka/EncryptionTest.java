package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Properties;
import java.util.stream.Stream;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.errors.ProcessorStateException;
import org.apache.kafka.test.InternalMockProcessorContext;
import org.hashkv.WrongKeyException;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class EncryptionTest {
    private static final List<String> STATE = List.of("private-key=private-value");

    @TempDir
    Path directory;
    @TempDir
    Path keys;
    private String withKey;

    @BeforeEach
    void createStore() throws IOException {
        withKey = "key_file=" + Files.writeString(keys.resolve("State.KEY"), "1f".repeat(32));
        try (Task task = open(withKey)) {
            task.process(0, "private-key", "private-value");
            task.commit(7);
        }
    }

    @Test
    void aWrongOrMissingKeyFailsAndKeepsTheStore() throws IOException {
        String withOtherKey = "key_file=" + Files.writeString(keys.resolve("other"), "2e".repeat(32));
        for (String options : List.of(withOtherKey, "")) {
            assertInstanceOf(WrongKeyException.class,
                    assertThrows(ProcessorStateException.class, () -> open(options)).getCause());
        }
        assertThrows(ProcessorStateException.class, () -> open("key_file=" + keys.resolve("absent")));
        try (Task task = open(withKey)) {
            assertEquals(STATE, task.contents());
            assertEquals(7, task.committedOffset());
        }
        assertNoPlaintext();
    }

    /** A crash while Kafka wipes a task can remove the data keys and leave the rest. */
    @Test
    void aStoreThatLostItsDataKeysIsRebuiltEncrypted() throws IOException {
        for (Path file : files()) {
            if (file.getFileName().toString().contains("keys")) {
                Files.delete(file);
            }
        }
        try (Task task = open(withKey)) {
            assertEquals(List.of(), task.contents());
            task.restore(0, List.of(KeyValue.pair("private-key", "private-value")));
            assertEquals(STATE, task.contents());
        }
        assertNoPlaintext();
    }

    private Task open(String options) {
        Properties config = Guarantee.TRANSACTIONAL.config(directory);
        config.put("hashkv.options", options);
        var context = new InternalMockProcessorContext<>(directory.toFile(), new StreamsConfig(config));
        context.addChangelogForStore(Task.STORE, Task.CHANGELOG.topic());
        return new Task(context);
    }

    private void assertNoPlaintext() throws IOException {
        for (Path file : files()) {
            assertFalse(Files.readString(file, StandardCharsets.ISO_8859_1).contains("private-"), file.toString());
        }
    }

    private List<Path> files() throws IOException {
        try (Stream<Path> files = Files.walk(directory)) {
            return files.filter(Files::isRegularFile).toList();
        }
    }
}
