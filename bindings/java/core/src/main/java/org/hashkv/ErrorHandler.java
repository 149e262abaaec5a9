package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_BYTE;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.invoke.MethodType.methodType;

import java.lang.foreign.Arena;
import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.Linker;
import java.lang.foreign.MemoryLayout;
import java.lang.foreign.MemorySegment;
import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;
import java.lang.invoke.MutableCallSite;
import java.util.Map;

/**
 * Receives the message of a failure during the failing call. A separate call to hashkv_last_error would not work,
 * because by then a virtual thread may have moved to another carrier thread.
 *
 * <p>The library may call the handler for the rest of the process's life. The handler is therefore composed only of JDK
 * methods: a method of this package would keep its class loader from being unloaded.
 */
@SuppressWarnings("restricted")
final class ErrorHandler {
    static final FunctionDescriptor DESCRIPTOR = FunctionDescriptor.ofVoid(JAVA_INT, JAVA_INT, ADDRESS);

    /** The errno and the text. */
    private static final ThreadLocal<Map.Entry<Integer, String>> FAILURE = new ThreadLocal<>();

    private ErrorHandler() {}

    record Failure(String message, int errno) {}

    static void install(Library library) {
        Linker linker = Linker.nativeLinker();
        MethodHandle nothing = MethodHandles.empty(DESCRIPTOR.toMethodType());
        // Chains to the handler that another user of the same library in this process has installed, if any.
        MutableCallSite previous = new MutableCallSite(nothing);
        try {
            // An exception that escapes an upcall terminates the JVM, so drop it. The caller still gets the status.
            MethodHandle handler = MethodHandles.catchException(
                    MethodHandles.foldArguments(previous.dynamicInvoker(), remember()),
                    Throwable.class, MethodHandles.dropArguments(nothing, 0, Throwable.class));
            MemoryLayout text = ADDRESS.withTargetLayout(MemoryLayout.sequenceLayout(Long.MAX_VALUE, JAVA_BYTE));
            MemorySegment stub =
                    linker.upcallStub(handler, FunctionDescriptor.ofVoid(JAVA_INT, JAVA_INT, text), Arena.global());
            MemorySegment replaced = (MemorySegment) library.link(Downcall.SET_ERROR_HANDLER).invokeExact(stub);
            if (replaced.address() != 0) {
                previous.setTarget(linker.downcallHandle(replaced, DESCRIPTOR));
                MutableCallSite.syncAll(new MutableCallSite[] {previous});
            }
        } catch (Throwable thrown) {
            throw Downcall.unchecked(thrown);
        }
    }

    /** {@code (status, errno, text) -> FAILURE.set(Map.entry(errno, text.getString(0)))} */
    private static MethodHandle remember() throws ReflectiveOperationException {
        MethodHandles.Lookup jdk = MethodHandles.publicLookup();
        MethodHandle set = jdk.findVirtual(ThreadLocal.class, "set", methodType(void.class, Object.class));
        MethodHandle entry = jdk.findStatic(Map.class, "entry", methodType(Map.Entry.class, Object.class, Object.class))
                .asType(methodType(Object.class, int.class, String.class));
        MethodHandle read = jdk.findVirtual(MemorySegment.class, "getString", methodType(String.class, long.class));
        MethodHandle failure = MethodHandles.filterArguments(entry, 1, MethodHandles.insertArguments(read, 1, 0L));
        return MethodHandles.dropArguments(MethodHandles.filterReturnValue(failure, set.bindTo(FAILURE)), 0, int.class);
    }

    /** Returns and clears this thread's latest failure. */
    static Failure take() {
        Map.Entry<Integer, String> failure = FAILURE.get();
        FAILURE.remove();
        return failure == null
                ? new Failure("the store failed, and the text that says why was lost", 0)
                : new Failure(failure.getValue(), failure.getKey());
    }
}
