package org.hashkv;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/**
 * C, Python and Java use one store. A peer in each language answers three commands with the number of successful
 * operations: {@code write NAME} stores the pairs derived from a name, {@code check NAME} reads them, and
 * {@code increment KEY} increments a counter.
 */
class ThreeLanguagesTest {
    private static final List<String> LANGUAGES = List.of("c", "python", "java");
    private static final int KEYS = 200;
    private static final int STEP_BYTES = 500;
    private static final int INCREMENTS = 1000;
    private static final Path SOURCES = Programs.ROOT.resolve("bindings/java/core/src/test");
    private static final Path PYTHON = Programs.ROOT.resolve("build/venv/bin/python");

    @TempDir
    static Path tools;
    @TempDir
    Path folder;

    private final List<Peer> peers = new ArrayList<>();

    private interface Peer {
        int ask(String command, String name) throws IOException;

        void stop() throws IOException, InterruptedException;
    }

    @BeforeAll
    static void buildPeers() throws Exception {
        assertTrue(Files.exists(PYTHON), "run `make python` first");
        Programs.output(Programs.command("cc", "-Wall", "-Wextra", "-Werror", "-I", Programs.ROOT.resolve("include"),
                "-o", tools.resolve("peer"), SOURCES.resolve("c/peer.c"),
                Programs.LIBRARY.resolveSibling("libhashkv.a"), "-lpthread", "-ldl", "-lm"));
    }

    @AfterEach
    void stopPeers() throws Exception {
        while (!peers.isEmpty()) {
            peers.removeLast().stop();
        }
    }

    @Test
    void eachReadsWhatTheOthersWrote() throws Exception {
        for (String writer : LANGUAGES) {
            assertEquals(KEYS, start(writer, folder.resolve(writer), false).ask("write", writer));
            stopPeers();
            for (String reader : LANGUAGES) {
                assertEquals(KEYS, start(reader, folder.resolve(writer), false).ask("check", writer), reader);
                stopPeers();
            }
        }
    }

    @Test
    void allThreeShareAnOpenStore() throws Exception {
        for (String language : LANGUAGES) {
            assertEquals(INCREMENTS, start(language, folder, true).ask("increment", "counter"));
        }
        Threads.run(Thread.ofPlatform(), peers.size(), number -> {
            assertEquals(KEYS, peers.get(number).ask("write", LANGUAGES.get(number)));
            assertEquals(INCREMENTS, peers.get(number).ask("increment", "counter"));
        });
        for (Peer reader : peers) {
            for (String writer : LANGUAGES) {
                assertEquals(KEYS, reader.ask("check", writer), writer);
            }
        }
        try (HashKV db = HashKV.open(folder, Options.builder().readOnly(true).build())) {
            assertEquals(6L * INCREMENTS, db.asMap(Codec.TEXT, Codec.LONG).get("counter"));
        }
    }

    private Peer start(String language, Path store, boolean shared) throws IOException {
        peers.add(switch (language) {
            case "c" -> new OtherProcess(tools.resolve("peer"), store, shared);
            case "python" -> new OtherProcess(PYTHON, SOURCES.resolve("python/peer.py"), store, shared);
            default -> new ThisProcess(HashKV.open(store, Options.builder().shared(shared).build()));
        });
        return peers.getLast();
    }

    private static final class OtherProcess implements Peer {
        private final Process process;

        OtherProcess(Object... command) throws IOException {
            process = Programs.command(command).start();
        }

        @Override
        public int ask(String command, String name) throws IOException {
            process.outputWriter().append(command + " " + name + "\n").flush();
            String answer = process.inputReader().readLine();
            if (answer == null) {
                throw new IOException(StoreFixture.text(process.getErrorStream().readAllBytes()));
            }
            return Integer.parseInt(answer);
        }

        @Override
        public void stop() throws IOException, InterruptedException {
            process.outputWriter().close();
            assertEquals(0, process.waitFor());
        }
    }

    private record ThisProcess(HashKV db) implements Peer {
        @Override
        public int ask(String command, String name) {
            if (command.equals("increment")) {
                for (int i = 0; i < INCREMENTS; i++) {
                    db.increment(StoreFixture.bytes(name), 1);
                }
                return INCREMENTS;
            }
            int right = 0;
            for (int number = 0; number < KEYS; number++) {
                byte[] key = StoreFixture.bytes(name + "/é/" + number);
                byte[] value = new byte[number * STEP_BYTES];
                for (int i = 0; i < value.length; i++) {
                    value[i] = (byte) (name.charAt(0) + number + i);
                }
                if (command.equals("write")) {
                    db.put(key, value);
                }
                right += Arrays.equals(value, db.get(key)) ? 1 : 0;
            }
            return right;
        }

        @Override
        public void stop() {
            db.close();
        }
    }
}
