package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BOOLEAN;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.Arena;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.Linker;
import java.lang.foreign.MemorySegment;
import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;
import java.util.Objects;
import java.util.function.Consumer;

/** Lets the engine call a {@link ProgressListener}. An exception from it is saved, and rethrown after the call. */
final class Progress {
    static final FunctionDescriptor DESCRIPTOR = FunctionDescriptor.of(JAVA_BOOLEAN, ADDRESS, JAVA_LONG, JAVA_LONG);
    static final ProgressListener NOBODY = (_, _) -> true;

    private final ProgressListener listener;
    private Throwable thrown;

    private Progress(ProgressListener listener) {
        this.listener = Objects.requireNonNull(listener, "listener");
    }

    /** Runs {@code call} with the hashkv_progress callback that it must pass to the engine. */
    static void report(ProgressListener listener, Consumer<MemorySegment> call) {
        if (listener == NOBODY) {
            call.accept(MemorySegment.NULL);
            return;
        }
        Progress progress = new Progress(listener);
        try (Arena arena = Arena.ofConfined()) {
            call.accept(progress.stub(arena));
        } catch (CancelledException cancelled) {
            throw progress.thrown == null ? cancelled : Downcall.unchecked(progress.thrown);
        }
    }

    @SuppressWarnings("restricted")
    private MemorySegment stub(Arena arena) {
        try {
            MethodHandle target = MethodHandles.lookup().bind(this, "receive", DESCRIPTOR.toMethodType());
            return Linker.nativeLinker().upcallStub(target, DESCRIPTOR, arena);
        } catch (ReflectiveOperationException impossible) {
            throw new AssertionError(impossible);
        }
    }

    private boolean receive(MemorySegment context, long doneBytes, long totalBytes) {
        try {
            return thrown == null && listener.onProgress(doneBytes, totalBytes);
        } catch (Throwable failure) {
            // An exception that escapes an upcall terminates the JVM, so save it and cancel the operation.
            thrown = failure;
            return false;
        }
    }
}
