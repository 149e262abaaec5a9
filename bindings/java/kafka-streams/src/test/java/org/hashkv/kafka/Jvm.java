package org.hashkv.kafka;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.TimeUnit;
import java.util.stream.Stream;

/** Starts child JVMs, tuned for a short start-up time. */
final class Jvm {
    static final String CLASS_PATH = System.getProperty("java.class.path");

    private Jvm() {}

    static Process start(Path output, Object... arguments) throws IOException {
        Stream<Object> java = Stream.of(Path.of(System.getProperty("java.home"), "bin", "java"),
                "--enable-native-access=ALL-UNNAMED", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx256m");
        return new ProcessBuilder(Stream.concat(java, Stream.of(arguments)).map(Object::toString).toList())
                .redirectOutput(output.toFile()).redirectErrorStream(true).start();
    }

    /** Runs a JVM, checks its exit status, and returns its output. */
    static String run(int expectedStatus, Object... arguments) throws IOException, InterruptedException {
        Path output = Files.createTempFile("jvm", ".out");
        Process process = start(output, arguments);
        try {
            boolean ended = process.waitFor(2, TimeUnit.MINUTES);
            String printed = Files.readString(output);
            assertTrue(ended, printed);
            assertEquals(expectedStatus, process.exitValue(), printed);
            return printed;
        } finally {
            process.destroyForcibly();
            Files.delete(output);
        }
    }
}
