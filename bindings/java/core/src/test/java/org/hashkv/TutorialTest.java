package org.hashkv;

import static org.hashkv.Programs.command;
import static org.hashkv.Programs.output;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;

import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.regex.Pattern;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Runs the samples of docs/java.md as a project outside the checkout would, with only a copy of the jar. */
class TutorialTest {
    private static final String TOUR = """
            package tour;

            import java.io.*;
            import java.lang.foreign.*;
            import java.nio.charset.StandardCharsets;
            import java.nio.file.*;
            import java.time.*;
            import java.util.*;
            import java.util.concurrent.*;
            import org.hashkv.*;

            public class Tour {
                static byte[] bytes(String text) {
                    return text.getBytes(StandardCharsets.UTF_8);
                }

                static String text(byte[] bytes) {
                    return new String(bytes, StandardCharsets.UTF_8);
                }

                public static void main(String[] arguments) throws IOException {
                    %s
                }
            }
            """;

    @TempDir
    Path project;
    private Path jar;

    @BeforeEach
    void copyJar() throws IOException {
        jar = Files.copy(Programs.JAR, project.resolve(Programs.JAR.getFileName()));
    }

    @Test
    void theFirstProgramRunsFromTheClassPath() throws Exception {
        Files.writeString(project.resolve("Hello.java"), samples("java").getFirst());
        ProcessBuilder shell = command("sh", "-ec", String.join("", samples("sh"))).directory(project.toFile());
        shell.environment().merge("PATH", Programs.JDK_BIN.toString(), (old, jdk) -> jdk + File.pathSeparator + old);
        assertEquals("tea\n", output(shell));
    }

    @Test
    void theOtherSamplesRunFromAModule() throws Exception {
        List<String> samples = samples("java").stream().skip(1).toList();
        assertFalse(samples.isEmpty());
        StringBuilder body = new StringBuilder();
        for (int i = 0; i < samples.size(); i++) {
            body.append("try (HashKV db = HashKV.open(Path.of(\"store%d\"))) {%n%s}%n".formatted(i, samples.get(i)));
        }
        Path source = Files.writeString(project.resolve("Tour.java"), TOUR.formatted(body));
        Path module = Files.writeString(project.resolve("module-info.java"), "module tour { requires org.hashkv; }");
        Path classes = project.resolve("classes");
        output(command(Programs.JDK_BIN.resolve("javac"), "--release", "22", "-p", jar, "-d", classes, module, source));
        assertEquals("", output(command(Programs.JDK_BIN.resolve("java"), "-ea", "--enable-native-access=org.hashkv",
                "-p", jar + File.pathSeparator + classes, "-m", "tour/tour.Tour").directory(project.toFile())));
    }

    private static List<String> samples(String language) throws IOException {
        String page = Files.readString(Programs.ROOT.resolve("docs/java.md"));
        return Pattern.compile("(?s)```" + language + "\n(.*?)```").matcher(page).results()
                .map(match -> match.group(1))
                .toList();
    }
}
