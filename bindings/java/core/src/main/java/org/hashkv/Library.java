package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_INT;

import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.lang.foreign.Arena;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.Linker;
import java.lang.foreign.MemorySegment;
import java.lang.foreign.SymbolLookup;
import java.lang.invoke.MethodHandle;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Optional;

/** Finds libhashkv, loads it for the life of the process and checks its ABI version. */
@SuppressWarnings("restricted")
final class Library {
    static final int ABI_VERSION = 1;

    private static final String PATH_PROPERTY = "hashkv.library";
    private static final String ADVICE =
            "; name a " + System.mapLibraryName("hashkv") + " with -D" + PATH_PROPERTY + "=PATH";
    private static final int MFD_CLOEXEC = 1;
    /** The functions that the first library with this ABI version lacks, oldest first. */
    private static final List<Downcall> ADDED_FUNCTIONS = List.of(
            Downcall.FORCE_BACKUP, Downcall.CURSOR_NEXT_MANY, Downcall.SAVE_OPTIONS, Downcall.CONFIGURE,
            Downcall.COUNT_RANGE, Downcall.DELETE_RANGE, Downcall.INCREMENT_KEEP_TTL, Downcall.CHANGES,
            Downcall.OPEN_WITH_SECRET);

    // Loaded lazily. If a class initializer failed, only the first caller would see the reason.
    private static Library loaded;

    private final String origin;
    private final SymbolLookup symbols;

    private Library(String origin, String path) {
        this.origin = origin;
        try {
            symbols = SymbolLookup.libraryLookup(path, Arena.global());
        } catch (IllegalArgumentException refusal) {
            throw failure("cannot load " + origin + ": it is missing, on a noexec mount, or built for another system"
                    + ADVICE, refusal);
        }
    }

    static synchronized Library get() {
        if (loaded == null) {
            String path = System.getProperty(PATH_PROPERTY, "");
            Library library = path.isEmpty() ? bundled() : new Library(path, Path.of(path).toAbsolutePath().toString());
            library.checkVersion();
            ErrorHandler.install(library);
            loaded = library;
        }
        return loaded;
    }

    /**
     * Links a function. None is marked critical, because any call can take a page fault or wait for a lock, and would
     * then delay every JVM safepoint.
     */
    MethodHandle link(Downcall function) {
        return Linker.nativeLinker().downcallHandle(require(function), function.descriptor);
    }

    /** Returns a function's address, or throws if the library lacks it. */
    private MemorySegment require(Downcall function) {
        return symbols.find(function.symbol())
                .orElseThrow(() -> failure(origin + " has no function " + function.symbol() + ADVICE, null));
    }

    private void checkVersion() {
        int version;
        try {
            version = (int) link(Downcall.ABI_VERSION).invokeExact();
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        }
        if (version != ABI_VERSION) {
            throw failure(origin + " has ABI version " + version + ", but this jar needs " + ABI_VERSION, null);
        }
        // Reject an older library now, because it also returns shorter structs than this jar reads. The error names
        // the oldest function that it lacks.
        ADDED_FUNCTIONS.forEach(this::require);
    }

    private static Library bundled() {
        String system = System.getProperty("os.name");
        String processor = System.getProperty("os.arch");
        boolean isMac = system.equals("Mac OS X");
        String resource = (isMac ? "macos-%s/libhashkv.dylib" : "linux-%s/libhashkv.so").formatted(processor);
        try (InputStream bytes = Library.class.getResourceAsStream("/META-INF/native/" + resource)) {
            if (bytes == null || !(isMac || system.equals("Linux"))) {
                String platform = system + " on " + processor;
                throw failure("the hashkv jar has no native library for " + platform + ADVICE, null);
            }
            int memoryFile = isMac ? -1 : createMemoryFile();
            return memoryFile < 0 ? loadFromTempFile(bytes, isMac ? ".dylib" : ".so")
                    : loadFromMemory(bytes, memoryFile);
        } catch (IOException cause) {
            throw failure("cannot unpack the native library in the hashkv jar: " + cause.getMessage() + ADVICE, cause);
        }
    }

    /** Loads the library from a memfd, which leaves no file if the JVM is killed and works despite noexec mounts. */
    private static Library loadFromMemory(InputStream bytes, int descriptor) throws IOException {
        // Keep the descriptor open: the loader identifies a library by its path, so the number must not be reused.
        return through("/proc/self/fd/" + descriptor, bytes);
    }

    /** Loads the library from a temporary file, which can be deleted as soon as it is loaded. */
    private static Library loadFromTempFile(InputStream bytes, String suffix) throws IOException {
        Path file = Files.createTempFile("libhashkv-", suffix).toAbsolutePath();
        try {
            return through(file.toString(), bytes);
        } finally {
            Files.deleteIfExists(file);
        }
    }

    private static Library through(String path, InputStream bytes) throws IOException {
        try (OutputStream file = new FileOutputStream(path)) {
            // Avoid transferTo: outside a jar it uses a channel, which fails on an interrupted thread.
            byte[] buffer = new byte[64 << 10];
            for (int read = bytes.read(buffer); read >= 0; read = bytes.read(buffer)) {
                file.write(buffer, 0, read);
            }
        }
        return new Library("the native library in the hashkv jar", path);
    }

    /** Returns a memfd, or a negative number if memfd_create fails or is missing (before glibc 2.27). */
    private static int createMemoryFile() {
        Linker linker = Linker.nativeLinker();
        Optional<MemorySegment> address = linker.defaultLookup().find("memfd_create");
        if (address.isEmpty()) {
            return -1;
        }
        MethodHandle memfdCreate =
                linker.downcallHandle(address.get(), FunctionDescriptor.of(JAVA_INT, ADDRESS, JAVA_INT));
        try (Arena arena = Arena.ofConfined()) {
            return (int) memfdCreate.invokeExact(arena.allocateFrom("libhashkv.so"), MFD_CLOEXEC);
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        }
    }

    private static UnsatisfiedLinkError failure(String message, Throwable cause) {
        UnsatisfiedLinkError error = new UnsatisfiedLinkError(message);
        error.initCause(cause);
        return error;
    }
}
