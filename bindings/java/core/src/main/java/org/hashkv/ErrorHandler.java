package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_INT;

import java.lang.foreign.Arena;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.Linker;
import java.lang.foreign.MemorySegment;
import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;

/**
 * Receives the text of a failure inside the failing call. A second call, to hashkv_last_error, would not do: by then
 * a virtual thread may be on another carrier.
 */
@SuppressWarnings("restricted")
final class ErrorHandler {
    static final FunctionDescriptor DESCRIPTOR = FunctionDescriptor.ofVoid(JAVA_INT, JAVA_INT, ADDRESS);

    private static final ThreadLocal<Failure> FAILURE = new ThreadLocal<>();

    // The handler of another user of the same library in this process, or null.
    private static volatile MethodHandle previous;

    private ErrorHandler() {}

    record Failure(String message, int errno) {}

    static void install(Library library) {
        Linker linker = Linker.nativeLinker();
        try {
            MethodHandle target =
                    MethodHandles.lookup().findStatic(ErrorHandler.class, "receive", DESCRIPTOR.toMethodType());
            MemorySegment stub = linker.upcallStub(target, DESCRIPTOR, Arena.global());
            MemorySegment replaced = (MemorySegment) library.link(Downcall.SET_ERROR_HANDLER).invokeExact(stub);
            if (replaced.address() != 0) {
                previous = linker.downcallHandle(replaced, DESCRIPTOR);
            }
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        }
    }

    /** The failure that this thread has just had. */
    static Failure take() {
        Failure failure = FAILURE.get();
        FAILURE.remove();
        return failure == null ? new Failure("the store failed, and the text that says why was lost", 0) : failure;
    }

    private static void receive(int status, int osError, MemorySegment message) {
        try {
            FAILURE.set(new Failure(Text.read(message), osError));
            MethodHandle next = previous;
            if (next != null) {
                next.invokeExact(status, osError, message);
            }
        } catch (Throwable outOfMemory) {
            // An exception that left an upcall would end the JVM. The caller still gets the status.
        }
    }
}
