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

/** Lets the engine call a {@link ProgressListener}, and carries the listener's exception around the engine. */
final class Progress {
    static final FunctionDescriptor DESCRIPTOR = FunctionDescriptor.of(JAVA_BOOLEAN, ADDRESS, JAVA_LONG, JAVA_LONG);
    static final ProgressListener NOBODY = (_, _) -> true;

    private final ProgressListener listener;
    private Throwable thrown;

    private Progress(ProgressListener listener) {
        this.listener = Objects.requireNonNull(listener, "listener");
    }

    /** Makes a call, giving it the hashkv_progress to pass on. */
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
            // An exception that left an upcall would end the JVM.
            thrown = failure;
            return false;
        }
    }
}
