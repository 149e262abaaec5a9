package org.hashkv;

import static java.lang.foreign.ValueLayout.JAVA_BYTE;

import java.io.ByteArrayOutputStream;
import java.lang.foreign.Arena;
import java.lang.foreign.MemorySegment;
import java.nio.ByteBuffer;
import java.nio.CharBuffer;
import java.nio.charset.CharacterCodingException;
import java.nio.charset.StandardCharsets;
import java.nio.file.FileSystems;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.function.Consumer;

/** Converts text without loss. It rejects text that Java would replace with "?", or that C would truncate at a NUL. */
final class Text {
    private Text() {}

    static MemorySegment write(String text, Arena arena) {
        if (text.indexOf('\0') >= 0) {
            throw new InvalidArgumentException("names and options cannot hold the character NUL");
        }
        return terminated(encode(text), arena);
    }

    static MemorySegment write(Path path, Arena arena) {
        if (path.getFileSystem() != FileSystems.getDefault()) {
            throw new InvalidArgumentException(path.toUri() + " is not on the default file system");
        }
        // Only the URI preserves the path's raw bytes. Its string form loses those that the locale cannot decode.
        String escaped = path.toUri().getRawPath().replaceFirst("(?<=.)/$", "");
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        for (int i = 0; i < escaped.length(); i++) {
            if (escaped.charAt(i) == '%') {
                bytes.write(HexFormat.fromHexDigits(escaped, i + 1, i + 3));
                i += 2;
            } else {
                bytes.write(escaped.charAt(i));
            }
        }
        return terminated(bytes.toByteArray(), arena);
    }

    /** Reads a C string, or gives null for a null pointer. */
    @SuppressWarnings("restricted")
    static String read(MemorySegment pointer) {
        return pointer.address() == 0 ? null : pointer.reinterpret(Long.MAX_VALUE).getString(0);
    }

    /** Returns the text of the hashkv_bookmark_text that {@code fill} writes. */
    static String readBookmark(Consumer<MemorySegment> fill) {
        try (Scratch scratch = Scratch.borrow()) {
            MemorySegment bookmark = scratch.valueArea.asSlice(0, Layouts.BOOKMARK_TEXT);
            fill.accept(bookmark);
            return bookmark.getString(0);
        }
    }

    static byte[] encode(String text) {
        for (int i = 0; i < text.length(); i++) {
            if (Character.isSurrogate(text.charAt(i))) {
                return encodeChecked(text);
            }
        }
        return text.getBytes(StandardCharsets.UTF_8);
    }

    static String decode(byte[] bytes) {
        try {
            return StandardCharsets.UTF_8.newDecoder().decode(ByteBuffer.wrap(bytes)).toString();
        } catch (CharacterCodingException malformed) {
            throw new InvalidArgumentException("the stored bytes are not UTF-8 text; read them with Codec.BYTES");
        }
    }

    private static byte[] encodeChecked(String text) {
        try {
            ByteBuffer bytes = StandardCharsets.UTF_8.newEncoder().encode(CharBuffer.wrap(text));
            return Arrays.copyOf(bytes.array(), bytes.limit());
        } catch (CharacterCodingException malformed) {
            throw new InvalidArgumentException("the text holds half of a surrogate pair, so it has no UTF-8 form");
        }
    }

    private static MemorySegment terminated(byte[] bytes, Arena arena) {
        return arena.allocateFrom(JAVA_BYTE, Arrays.copyOf(bytes, bytes.length + 1));
    }
}
