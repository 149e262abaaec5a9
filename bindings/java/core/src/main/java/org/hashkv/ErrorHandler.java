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
 * Receives the text of a failure inside the failing call. A second call, to hashkv_last_error, would not do: by then
 * a virtual thread may be on another carrier.
 *
 * <p>The library may call a handler for the life of the process. So it is put together from the JDK's methods alone:
 * one of ours would keep this class loader alive.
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
        // The handler of another user of the same library in this process.
        MutableCallSite previous = new MutableCallSite(nothing);
        try {
            // An exception that left an upcall would end the JVM. The caller still gets the status.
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

    /** The failure that this thread has just had. */
    static Failure take() {
        Map.Entry<Integer, String> failure = FAILURE.get();
        FAILURE.remove();
        return failure == null
                ? new Failure("the store failed, and the text that says why was lost", 0)
                : new Failure(failure.getValue(), failure.getKey());
    }
}
