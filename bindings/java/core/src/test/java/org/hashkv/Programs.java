package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static org.junit.jupiter.api.Assumptions.assumeTrue;

import java.io.File;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.stream.Stream;

/** Runs other programs, and holds the paths of the build's outputs. */
final class Programs {
    static final Path ROOT = Path.of(System.getProperty("test.root")).normalize();
    static final Path JAR = Path.of(System.getProperty("test.jar"));
    static final Path LIBRARY = ROOT.resolve("target/release").resolve(System.mapLibraryName("hashkv"));
    static final Path JDK_BIN = Path.of(System.getProperty("java.home"), "bin");

    private Programs() {}

    /** Skips the test if a program is missing, or fails it if skipping is not allowed. */
    static void require(boolean isInstalled, String otherwise) {
        if (System.getenv("HASHKV_TEST_NO_SKIPS") != null) {
            assertTrue(isInstalled, "HASHKV_TEST_NO_SKIPS is set, but " + otherwise);
        }
        assumeTrue(isInstalled, otherwise);
    }

    static ProcessBuilder command(Object... words) {
        return new ProcessBuilder(Stream.of(words).map(Object::toString).toList());
    }

    /** A JVM that has the jar on its class path, and runs a class of the tests. */
    static ProcessBuilder java(List<String> flags, Class<?> main, Object... arguments) {
        List<Object> words = new ArrayList<>(List.of(JDK_BIN.resolve("java"), "--enable-native-access=ALL-UNNAMED"));
        words.addAll(flags);
        words.addAll(List.of("-cp", JAR + File.pathSeparator + System.getProperty("test.classes"), main.getName()));
        words.addAll(List.of(arguments));
        return command(words.toArray());
    }

    /** Runs a program, asserts that it succeeds, and returns its output. */
    static String output(ProcessBuilder program) throws IOException, InterruptedException {
        Process process = program.redirectErrorStream(true).start();
        String printed = new String(process.getInputStream().readAllBytes(), StandardCharsets.UTF_8);
        assertEquals(0, process.waitFor(), printed);
        return printed;
    }

    /** Runs a program, asserts that it fails, and returns its output. */
    static String failureOutput(ProcessBuilder program) throws IOException, InterruptedException {
        Process process = program.redirectErrorStream(true).start();
        String printed = new String(process.getInputStream().readAllBytes(), StandardCharsets.UTF_8);
        assertNotEquals(0, process.waitFor(), printed);
        return printed;
    }

    static void assertMentions(String text, String... parts) {
        for (String part : parts) {
            assertNotEquals(-1, text.indexOf(part), () -> "no \"" + part + "\" in: " + text);
        }
    }
}
