package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static org.hashkv.Programs.assertMentions;
import static org.hashkv.Programs.command;
import static org.hashkv.Programs.output;
import static org.hashkv.StoreFixture.bytes;
import static org.hashkv.StoreFixture.noise;
import static org.hashkv.StoreFixture.text;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import java.util.stream.Stream;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class EncryptionTest {
    private final byte[] keyBytes = noise(1, 32);
    private final String keyDigits = HexFormat.of().formatHex(keyBytes);
    private final Secret key = Secret.key(keyBytes);
    private final Secret otherKey = Secret.key(noise(2, 32));

    @TempDir
    Path folder;
    private Path path;

    @BeforeEach
    void createStore() {
        path = folder.resolve("store");
        try (HashKV db = HashKV.open(path, key)) {
            db.namespace("private-name").put(bytes("private-key"), bytes("private-value"));
        }
    }

    @Test
    void aKeyFileWorksAsASecretAndAsAnOption() throws IOException {
        Path file = Files.writeString(folder.resolve("Mixed Case=1.KEY"), keyDigits);
        Options options = Options.builder().keyFile(file).build();
        try (HashKV db = HashKV.open(path, options)) {
            assertTrue(db.isEncrypted());
            assertMentions(db.options().toString(), "key_file=" + file);
            assertFalse(db.options().toString().contains(keyDigits));
            db.saveOptions();
        }
        assertThrows(WrongKeyException.class, () -> HashKV.open(path));
        assertThrows(InvalidOptionException.class, () -> HashKV.open(path, options, key));
        assertOpens(path, Secret.keyFile(Files.write(folder.resolve("a,b "), keyBytes)));
    }

    @Test
    void aPathIsNeverReadAsOtherOptionsOrAsNoKey() {
        assertThrows(InvalidOptionException.class, () -> Options.builder().keyFile(Path.of("a,key_file=off")));
        assertThrows(InvalidOptionException.class, () -> Options.builder().keyFile(Path.of("off ")));
        Options missing = Options.builder().keyFile(Path.of("Off")).build();
        assertMentions(assertThrows(InvalidOptionException.class, () -> HashKV.open(folder.resolve("new"), missing))
                .getMessage(), "cannot read the key file");
    }

    @Test
    void aWrongOrMissingKeyIsRefusedAndNeverShown() {
        assertThrows(WrongKeyException.class, () -> HashKV.open(path));
        assertThrows(WrongKeyException.class, () -> HashKV.open(path, otherKey));
        assertThrows(NullPointerException.class, () -> HashKV.open(folder.resolve("new"), (Secret) null));
        Options pasted = Options.of("key_file=" + keyDigits);
        assertFalse(assertThrows(InvalidOptionException.class, () -> HashKV.open(path, pasted))
                .getMessage().contains(keyDigits));
        assertEquals("Secret(..)", key.toString());
        assertOpens(path, key);
    }

    @Test
    void badSecretsAreRefused() {
        assertThrows(InvalidArgumentException.class, () -> Secret.key(new byte[31]));
        for (String passphrase : List.of("", "cut\0off", "half \ud83d", "\ude00 half")) {
            assertThrows(InvalidArgumentException.class, () -> Secret.passphrase(passphrase.toCharArray()));
        }
    }

    @Test
    void aSecretHasItsOwnCopyUntilItIsClosed() {
        Arrays.fill(keyBytes, (byte) 0);
        try (HashKV db = HashKV.open(path, key)) {
            key.close();
            assertEquals(1, db.namespace("private-name").count());
        }
        assertThrows(ClosedException.class, () -> HashKV.open(folder.resolve("new"), key));
    }

    @Test
    @SuppressWarnings("restricted")
    void theNativeCopyIsZeroed() {
        try (Arena arena = Arena.ofConfined()) {
            MemorySegment copy;
            try (NativeSecret secret = NativeSecret.of(key, arena)) {
                copy = secret.pointer().get(ADDRESS, Layouts.offset(Layouts.SECRET, "key")).reinterpret(32);
                assertArrayEquals(keyBytes, copy.toArray(JAVA_BYTE));
            }
            assertArrayEquals(new byte[32], copy.toArray(JAVA_BYTE));
        }
    }

    @Test
    void rekeySetsAPassphraseThatTheCommandAccepts() throws Exception {
        String words = "caf\u00e9 \u20ac \ud83d\ude00";
        Secret passphrase = Secret.passphrase(words.toCharArray());
        assertThrows(WrongKeyException.class, () -> HashKV.rekey(path, otherKey, passphrase));
        try (HashKV db = HashKV.open(path, key)) {
            HashKV.rekey(path, key, passphrase);
            db.put(bytes("after"), bytes("rekey"));
        }
        assertThrows(WrongKeyException.class, () -> HashKV.open(path, key));
        Path file = Files.writeString(folder.resolve("passphrase"), words);
        Path program = Programs.LIBRARY.resolveSibling("hashkv");
        assertEquals("rekey", output(command(program, "get", path, "after", "--passphrase-file", file)).strip());
    }

    @Test
    void reencryptDecryptsAndEncrypts() throws IOException {
        Path plain = folder.resolve("plain");
        Path again = folder.resolve("again");
        assertThrows(WrongKeyException.class, () -> HashKV.reencrypt(path, plain, null, otherKey));
        assertEquals(1, HashKV.reencrypt(path, plain, key, null));
        try (HashKV db = HashKV.open(plain)) {
            assertFalse(db.isEncrypted());
        }
        assertThrows(WrongKeyException.class, () -> HashKV.open(plain, key));
        assertEquals(1, HashKV.reencrypt(plain, again, null, otherKey, (done, total) -> done <= total));
        assertOpens(again, otherKey);
        assertTrue(showsPlaintext(plain));
        assertFalse(showsPlaintext(path) || showsPlaintext(again));
    }

    @Test
    void repairNeedsTheKeyAndVerifyDoesNot() {
        assertTrue(HashKV.verify(path).isSound());
        assertTrue(HashKV.verify(path, key).isSound());
        assertThrows(WrongKeyException.class, () -> HashKV.verify(path, otherKey));
        Path repaired = folder.resolve("repaired");
        assertThrows(WrongKeyException.class, () -> HashKV.repair(path, repaired));
        assertEquals(1, HashKV.repair(path, repaired, key).keys());
        assertOpens(repaired, key);
    }

    private static void assertOpens(Path store, Secret secret) {
        try (HashKV db = HashKV.open(store, secret)) {
            assertTrue(db.isEncrypted());
            assertEquals("private-value", text(db.namespace("private-name").get(bytes("private-key"))));
        }
    }

    private static boolean showsPlaintext(Path store) throws IOException {
        try (Stream<Path> files = Files.walk(store)) {
            for (Path file : files.filter(Files::isRegularFile).toList()) {
                if (Files.readString(file, StandardCharsets.ISO_8859_1).contains("private-")) {
                    return true;
                }
            }
            return false;
        }
    }
}
