package org.hashkv;

import static java.lang.foreign.ValueLayout.ADDRESS;
import static java.lang.foreign.ValueLayout.JAVA_INT;
import static java.lang.foreign.ValueLayout.JAVA_LONG;

import java.lang.foreign.FunctionDescriptor;
import java.lang.foreign.MemoryLayout;
import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodType;
import java.util.Locale;

/** The functions of hashkv.h, each linked on first use. {@link HotCalls} is a fast path for the most frequent ones. */
enum Downcall {
    OPEN_WITH_SECRET(ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    CLOSE(ADDRESS),
    SHUTDOWN(ADDRESS),
    DESCRIBE(ADDRESS, ADDRESS),
    SAVE_OPTIONS(ADDRESS),
    CONFIGURE(ADDRESS, ADDRESS, ADDRESS),

    GET_INTO(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, ADDRESS),
    GET_PINNED(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS),
    GET_MANY(ADDRESS, ADDRESS, JAVA_LONG),
    CONTAINS(ADDRESS, ADDRESS, JAVA_LONG),
    COUNT(ADDRESS, ADDRESS),
    METADATA(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS),
    TTL(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS),

    PUT_WITH_TTL(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, JAVA_LONG),
    DELETE(ADDRESS, ADDRESS, JAVA_LONG),
    SET_TTL(ADDRESS, ADDRESS, JAVA_LONG, JAVA_LONG),
    PUT_IF_ABSENT(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, JAVA_LONG, ADDRESS),
    COMPARE_AND_SWAP(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, ADDRESS, JAVA_LONG, ADDRESS),
    INCREMENT(ADDRESS, ADDRESS, JAVA_LONG, JAVA_LONG, JAVA_LONG, ADDRESS),
    INCREMENT_KEEP_TTL(ADDRESS, ADDRESS, JAVA_LONG, JAVA_LONG, JAVA_LONG, ADDRESS),

    GET_RECORD(ADDRESS, JAVA_LONG, ADDRESS),
    INSERT_RECORD(ADDRESS, ADDRESS, JAVA_LONG, JAVA_LONG, ADDRESS),
    UPDATE_RECORD(ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, JAVA_LONG),
    DELETE_RECORD(ADDRESS, JAVA_LONG),
    RECORD_KEY(JAVA_LONG, ADDRESS),

    NAMESPACE(ADDRESS, ADDRESS, ADDRESS),
    NAMESPACES(ADDRESS, ADDRESS),
    DROP_NAMESPACE(ADDRESS, ADDRESS),
    CLEAR(ADDRESS),
    SNAPSHOT(ADDRESS, ADDRESS),
    TRANSACTION(ADDRESS, ADDRESS),
    COMMIT(ADDRESS),
    ROLLBACK(ADDRESS),

    BATCH_NEW(ADDRESS),
    BATCH_PUT_WITH_TTL(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, JAVA_LONG),
    BATCH_PUT_UNTIL(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, JAVA_LONG),
    BATCH_DELETE(ADDRESS, ADDRESS, JAVA_LONG),
    BATCH_SELECT_NAMESPACE(ADDRESS, ADDRESS),
    BATCH_LEN(ADDRESS, ADDRESS),
    BATCH_CLEAR(ADDRESS),
    WRITE(ADDRESS, ADDRESS),

    SCAN(ADDRESS, JAVA_INT, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    COUNT_RANGE(ADDRESS, JAVA_INT, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    DELETE_RANGE(ADDRESS, JAVA_INT, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    CURSOR_NEXT_MANY(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS),
    CREATE_VALUE(ADDRESS, ADDRESS, JAVA_LONG, JAVA_LONG, ADDRESS),
    WRITER_APPEND(ADDRESS, ADDRESS, JAVA_LONG),
    WRITER_EXPIRE_AT(ADDRESS, JAVA_LONG),
    WRITER_COMMIT(ADDRESS),
    OPEN_VALUE(ADDRESS, ADDRESS, JAVA_LONG, ADDRESS, ADDRESS),
    READER_READ_AT(ADDRESS, JAVA_LONG, ADDRESS, JAVA_LONG, ADDRESS),

    BOOKMARK(ADDRESS, ADDRESS),
    CHANGES(ADDRESS, ADDRESS, JAVA_INT, ADDRESS, ADDRESS, ADDRESS),
    FEED_NEXT(ADDRESS, JAVA_LONG, ADDRESS),
    FEED_OPEN_VALUE(ADDRESS, JAVA_LONG, ADDRESS),
    FEED_BOOKMARK(ADDRESS, ADDRESS),
    FEED_INTERRUPT(ADDRESS),

    SYNC(ADDRESS),
    COMPACT_WITH_PROGRESS(ADDRESS, ADDRESS, ADDRESS),
    PAUSE_COMPACTION(ADDRESS),
    RESUME_COMPACTION(ADDRESS),
    BACKUP(ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    FORCE_BACKUP(ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    VERIFY_WITH_SECRET(ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    REPAIR_WITH_SECRET(ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    REKEY(ADDRESS, ADDRESS, ADDRESS),
    REENCRYPT(ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS, ADDRESS),
    STATS(ADDRESS, ADDRESS),

    FREE(FunctionDescriptor.ofVoid(ADDRESS)),
    SET_ERROR_HANDLER(FunctionDescriptor.of(ADDRESS, ADDRESS)),
    ABI_VERSION(FunctionDescriptor.of(JAVA_INT));

    final FunctionDescriptor descriptor;
    private volatile MethodHandle spreader;

    /** A function that returns a status. */
    Downcall(MemoryLayout... parameters) {
        this(FunctionDescriptor.of(JAVA_INT, parameters));
    }

    Downcall(FunctionDescriptor descriptor) {
        this.descriptor = descriptor;
    }

    String symbol() {
        return "hashkv_" + name().toLowerCase(Locale.ROOT);
    }

    /**
     * Calls a function that returns a status: true for OK, false for NOT_FOUND, and an exception for a failure. The
     * first argument may be a {@link Handle}.
     */
    boolean call(Object... arguments) {
        if (!(arguments[0] instanceof Handle db)) {
            return Status.check((Integer) invoke(arguments));
        }
        arguments[0] = db.enter();
        try {
            return call(arguments);
        } finally {
            db.exit();
        }
    }

    Object invoke(Object... arguments) {
        MethodHandle handle = spreader;
        if (handle == null) {
            int count = descriptor.argumentLayouts().size();
            handle = Library.get().link(this);
            handle = handle.asType(MethodType.genericMethodType(count)).asSpreader(Object[].class, count);
            spreader = handle;
        }
        try {
            return handle.invokeExact(arguments);
        } catch (Throwable thrown) {
            throw unchecked(thrown);
        }
    }

    /** Method handles declare Throwable, but a downcall never throws a checked exception. Rethrows an Error. */
    static RuntimeException unchecked(Throwable thrown) {
        if (thrown instanceof Error error) {
            throw error;
        }
        return thrown instanceof RuntimeException exception ? exception : new IllegalStateException(thrown);
    }
}
