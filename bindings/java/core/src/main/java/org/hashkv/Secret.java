package org.hashkv;

import java.nio.ByteBuffer;
import java.nio.CharBuffer;
import java.nio.charset.CharsetEncoder;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.Objects;

/**
 * The key or passphrase of an encrypted store. It holds its own copy, which {@link #close()} wipes. An open store does
 * not need its secret any more.
 *
 * {@snippet :
 * try (Secret secret = Secret.passphrase(typed); HashKV db = HashKV.open(path, secret)) {
 *     db.put(key, value);
 * }
 * }
 */
public final class Secret implements AutoCloseable {
    private static final int KEY_LEN = 32;

    // Exactly one of these three is not null. The contents of the arrays are guarded by this object's monitor.
    private final byte[] key;
    private final byte[] passphrase;
    private final Path keyFile;
    private boolean isClosed;

    private Secret(byte[] key, byte[] passphrase, Path keyFile) {
        this.key = key;
        this.passphrase = passphrase;
        this.keyFile = keyFile;
    }

    /**
     * {@return a secret that holds a key}
     *
     * @param key 32 random bytes; they are copied, so you can wipe the array at once
     * @throws InvalidArgumentException if the key has another length
     */
    public static Secret key(byte[] key) {
        if (key.length != KEY_LEN) {
            throw new InvalidArgumentException("a key must have " + KEY_LEN + " bytes, and this one has " + key.length);
        }
        return new Secret(key.clone(), null, null);
    }

    /**
     * {@return a secret that holds a passphrase} Each use costs 64 MiB and a fraction of a second, which makes guessing
     * slow.
     *
     * @param passphrase the text; it is copied, so you can wipe the array at once
     * @throws InvalidArgumentException if it is empty, or holds the character NUL or half of a surrogate pair
     */
    public static Secret passphrase(char[] passphrase) {
        if (passphrase.length == 0) {
            throw new InvalidArgumentException("the passphrase is empty");
        }
        for (char character : passphrase) {
            if (character == '\0') {
                throw new InvalidArgumentException("a passphrase cannot hold the character NUL");
            }
        }
        return new Secret(null, encode(passphrase), null);
    }

    /**
     * {@return a secret that names a key file} The engine reads the file at each use, so the key is never on the Java
     * heap.
     *
     * @param file holds 32 bytes or 64 hex digits
     */
    public static Secret keyFile(Path file) {
        return new Secret(null, null, Objects.requireNonNull(file, "file"));
    }

    /** Wipes the key or passphrase. Any later use throws {@link ClosedException}, but open stores go on working. */
    @Override
    public synchronized void close() {
        isClosed = true;
        if (key != null) {
            Arrays.fill(key, (byte) 0);
        }
        if (passphrase != null) {
            Arrays.fill(passphrase, (byte) 0);
        }
    }

    /** {@return the same text for every secret} */
    @Override
    public String toString() {
        return "Secret(..)";
    }

    synchronized void copyTo(NativeSecret target) {
        if (isClosed) {
            throw new ClosedException("the secret has been closed; make a new one");
        }
        if (key != null) {
            target.setKey(key);
        } else if (passphrase != null) {
            target.setPassphrase(passphrase);
        } else {
            target.setKeyFile(keyFile);
        }
    }

    /** Uses one buffer of the largest possible size. A String or a growing buffer would leave unwiped copies. */
    private static byte[] encode(char[] text) {
        CharsetEncoder encoder = StandardCharsets.UTF_8.newEncoder();
        ByteBuffer buffer = ByteBuffer.allocate(Math.multiplyExact(text.length, (int) encoder.maxBytesPerChar()));
        try {
            if (encoder.encode(CharBuffer.wrap(text), buffer, true).isError()) {
                throw new InvalidArgumentException(
                        "the passphrase holds half of a surrogate pair, so it has no UTF-8 form");
            }
            return Arrays.copyOf(buffer.array(), buffer.position());
        } finally {
            Arrays.fill(buffer.array(), (byte) 0);
        }
    }
}
