package org.hashkv;

import static org.hashkv.Programs.assertMentions;
import static org.hashkv.Programs.command;
import static org.hashkv.Programs.failureOutput;
import static org.hashkv.Programs.output;
import static org.hashkv.Programs.require;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.File;
import java.io.IOException;
import java.nio.file.FileSystem;
import java.nio.file.FileSystems;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Optional;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.condition.EnabledOnOs;
import org.junit.jupiter.api.condition.OS;
import org.junit.jupiter.api.io.TempDir;

/** Tests how the jar loads the native library. Each test starts a new JVM. */
@EnabledOnOs(value = OS.LINUX, disabledReason = "it reads /proc")
class LoadingTest {
    @TempDir
    Path folder;

    /** Counts its runs in a store that it never closes, prints the library's path, and waits for EOF on stdin. */
    static final class CounterProgram {
        public static void main(String[] arguments) throws IOException {
            // Load the library on an interrupted thread, where any FileChannel operation would fail.
            Thread.currentThread().interrupt();
            long runs = HashKV.open(Path.of(arguments[0])).increment(new byte[0], 1);
            Thread.interrupted();
            Stream<String> mappings = Files.readAllLines(Path.of("/proc/self/maps")).stream();
            System.out.println("run " + runs + " " + mappings.filter(line -> line.contains("libhashkv")).findAny());
            System.in.read();
        }
    }

    private ProcessBuilder program(String... flags) {
        return Programs.java(List.of(flags), CounterProgram.class, folder.resolve("store"))
                .redirectInput(new File("/dev/null"));
    }

    @Test
    void thisModuleAloneHasNativeAccess() {
        assertEquals("org.hashkv", HashKV.class.getModule().getName());
        assertTrue(HashKV.class.getModule().isNativeAccessEnabled());
        assertFalse(Test.class.getModule().isNativeAccessEnabled());
    }

    @Test
    void theJarContainsTheLicences() throws IOException {
        try (FileSystem jar = FileSystems.newFileSystem(Programs.JAR)) {
            for (String name : List.of("LICENSE-APACHE", "LICENSE-MIT", "LICENSE-THIRD-PARTY")) {
                assertEquals(-1, Files.mismatch(Programs.ROOT.resolve(name), jar.getPath("META-INF", name)), name);
            }
        }
    }

    @Test
    void killedJvmsLeaveNoFileAndLoseNoWrite() throws Exception {
        Path temporary = Files.createDirectory(folder.resolve("tmp"));
        for (int run = 1; run <= 2; run++) {
            Process process = program("-Djava.io.tmpdir=" + temporary, "-XX:-UsePerfData")
                    .redirectInput(ProcessBuilder.Redirect.PIPE).redirectErrorStream(true).start();
            try {
                // The library is loaded from a memfd, so a noexec mount cannot block it.
                assertMentions(process.inputReader().readLine(), "run " + run, "/memfd:libhashkv.so");
            } finally {
                process.destroyForcibly().waitFor();
            }
        }
        try (Stream<Path> left = Files.list(temporary)) {
            assertEquals(List.of(), left.toList());
        }
    }

    @Test
    void aJvmExitsWithTheStoreOpenAndNeedsNoTemporaryFolder() throws Exception {
        assertMentions(output(program("-Djava.io.tmpdir=" + folder.resolve("missing"))), "run 1");
        try (HashKV db = HashKV.open(folder.resolve("store"))) {
            assertEquals(1, db.increment(new byte[0], 0));
        }
    }

    /** Simulates macOS, using the library that was built for this system. */
    @Test
    void macOsLoadsTheLibraryFromATemporaryFileAndDeletesIt() throws Exception {
        Path temporary = Files.createDirectory(folder.resolve("tmp"));
        Path resources = folder.resolve("resources");
        Path platform = resources.resolve("META-INF/native/macos-" + System.getProperty("os.arch"));
        Files.copy(Programs.LIBRARY, Files.createDirectories(platform).resolve("libhashkv.dylib"));
        ProcessBuilder program = program("-Dos.name=Mac OS X", "-Djava.io.tmpdir=" + temporary);
        String jar = Programs.JAR.toString();
        program.command(program.command().stream().map(word -> word.replace(jar, resources + File.pathSeparator + jar))
                .toList());
        assertMentions(output(program), "run 1", temporary + "/libhashkv-", ".dylib (deleted)");
    }

    @Test
    void linuxFallsBackToATemporaryFileWithoutMemfd() throws Exception {
        require(Files.isExecutable(Path.of("/usr/bin/strace")), "strace is not installed");
        Path temporary = Files.createDirectory(folder.resolve("tmp"));
        ProcessBuilder program = program("-Djava.io.tmpdir=" + temporary);
        Stream<String> strace = Stream.of("strace", "-f", "-o", "/dev/null", "-e", "inject=memfd_create:error=ENOSYS");
        program.command(Stream.concat(strace, program.command().stream()).toList());
        assertMentions(output(program), "run 1", temporary + "/libhashkv-", ".so (deleted)");
    }

    @Test
    void aSystemPropertyOverridesTheLibraryPath() throws Exception {
        Path copy = Files.copy(Programs.LIBRARY, folder.resolve("libhashkv-copy.so"));
        assertMentions(output(program("-Dhashkv.library=" + copy)), copy.toString());
        assertMentions(failureOutput(program("-Dhashkv.library=" + copy + ".gone")), "cannot load " + copy + ".gone");
    }

    @Test
    void anotherAbiVersionOrAnOlderLibraryIsRefused() throws Exception {
        assertMentions(failureOutputWithStubLibrary(99), "has ABI version 99, but this jar needs 1");
        assertMentions(failureOutputWithStubLibrary(1), "has no function hashkv_force_backup");
        assertMentions(failureOutputWithStubLibrary(1, "hashkv_force_backup", "hashkv_cursor_next_many"),
                "has no function hashkv_save_options");
    }

    private String failureOutputWithStubLibrary(int version, String... functions) throws Exception {
        Path source = folder.resolve("stub.c");
        String others = Stream.of(functions).map("void %s(void) {}"::formatted).collect(Collectors.joining());
        Files.writeString(source, "unsigned hashkv_abi_version(void) { return " + version + "; }" + others);
        Path library = folder.resolve("stub.so");
        output(command("cc", "-shared", "-fPIC", "-o", library, source));
        return failureOutput(program("-Dhashkv.library=" + library));
    }

    @Test
    void theErrorNamesAnUnsupportedPlatform() throws Exception {
        assertMentions(failureOutput(program("-Dos.arch=vax")),
                "no native library for Linux on vax", "-Dhashkv.library");
    }

    @Test
    void anOlderJvmReportsTheRequiredJavaVersion() throws Exception {
        Path source = Files.writeString(folder.resolve("Old.java"), """
                public class Old {
                    public static void main(String[] arguments) {
                        try (var db = org.hashkv.HashKV.open(java.nio.file.Path.of(arguments[0]))) {
                            db.put(new byte[0], db.get(new byte[0]));
                        }
                    }
                }
                """);
        output(command(Programs.JDK_BIN.resolve("javac"), "--release", "11", "-cp", Programs.JAR, source));
        String classPath = Programs.JAR + File.pathSeparator + folder;
        Path store = folder.resolve("store");
        String need = "hashkv needs Java 22 or later, but this is Java ";
        assertMentions(failureOutput(command(
                Programs.JDK_BIN.resolve("java"), "-Djdk.util.jar.version=21", "-cp", classPath, "Old", store)), need);

        Optional<Path> old = Stream.of(Optional.ofNullable(new File("/usr/lib/jvm").listFiles()).orElse(new File[0]))
                .filter(jdk -> jdk.getName().matches("\\D*-(11|17|21)-.*"))
                .map(jdk -> jdk.toPath().resolve("bin/java"))
                .filter(Files::isExecutable)
                .findAny();
        require(old.isPresent(), "no older JVM is installed");
        assertMentions(failureOutput(command(old.get(), "-cp", classPath, "Old", store)), need);
        assertMentions(failureOutput(command(
                old.get(), "-p", Programs.JAR, "--add-modules", "org.hashkv", "-cp", folder, "Old", store)), need);
    }
}
