package org.hashkv;

import java.lang.foreign.MemorySegment;
import java.nio.file.Path;

/** The calls that work on a store's folder and need no handle. {@link HashKV} documents them. */
final class Tools {
    private Tools() {}

    static Options configure(Path path, Options options) {
        try (Scratch scratch = Scratch.borrow()) {
            Downcall.CONFIGURE.call(
                    Text.write(path, scratch.arena()), Text.write(options.toString(), scratch.arena()), scratch.out);
            return Struct.take(scratch.outPointer(), Layouts.CONFIGURATION, saved -> Options.of(saved.text("options")));
        }
    }

    static VerifyReport verify(Path path, Secret secret, ProgressListener listener) {
        try (Scratch scratch = Scratch.borrow(); NativeSecret key = NativeSecret.of(secret, scratch.arena())) {
            MemorySegment folder = Text.write(path, scratch.arena());
            Progress.report(listener, progress ->
                    Downcall.VERIFY_WITH_SECRET.call(folder, key.pointer(), progress, MemorySegment.NULL, scratch.out));
            return Struct.take(scratch.outPointer(), Layouts.VERIFY_REPORT, VerifyReport::read);
        }
    }

    static RepairReport repair(Path path, Path destination, Secret secret, ProgressListener listener) {
        try (Scratch scratch = Scratch.borrow(); NativeSecret key = NativeSecret.of(secret, scratch.arena())) {
            MemorySegment from = Text.write(path, scratch.arena());
            MemorySegment to = Text.write(destination, scratch.arena());
            Progress.report(listener, progress -> Downcall.REPAIR_WITH_SECRET.call(
                    from, to, key.pointer(), progress, MemorySegment.NULL, scratch.out));
            return Struct.take(scratch.outPointer(), Layouts.REPAIR_REPORT, RepairReport::read);
        }
    }

    static void rekey(Path path, Secret oldSecret, Secret newSecret) {
        try (Scratch scratch = Scratch.borrow();
                NativeSecret oldKey = NativeSecret.of(oldSecret, scratch.arena());
                NativeSecret newKey = NativeSecret.of(newSecret, scratch.arena())) {
            Downcall.REKEY.call(Text.write(path, scratch.arena()), oldKey.pointer(), newKey.pointer());
        }
    }

    static long reencrypt(
            Path path, Path destination, Secret oldSecret, Secret newSecret, ProgressListener listener) {
        try (Scratch scratch = Scratch.borrow();
                NativeSecret oldKey = NativeSecret.of(oldSecret, scratch.arena());
                NativeSecret newKey = NativeSecret.of(newSecret, scratch.arena())) {
            MemorySegment from = Text.write(path, scratch.arena());
            MemorySegment to = Text.write(destination, scratch.arena());
            Progress.report(listener, progress -> Downcall.REENCRYPT.call(
                    from, to, oldKey.pointer(), newKey.pointer(), progress, MemorySegment.NULL, scratch.out));
            return scratch.outLong();
        }
    }
}
