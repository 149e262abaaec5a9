package org.hashkv;

import java.util.AbstractList;
import java.util.List;
import java.util.RandomAccess;

/**
 * A report's list, which also carries the figures that the report has gained since its release. A record has no fields
 * but its components, and another component would break the record patterns in users' code.
 */
final class AnnexedList<T> extends AbstractList<T> implements RandomAccess {
    private final List<T> items;
    private final Record annex;

    AnnexedList(List<T> items, Record annex) {
        this.items = items;
        this.annex = annex;
    }

    /** The annex of a list, or {@code otherwise} for a report that a user has constructed. */
    static <A extends Record> A annex(List<?> list, Class<A> type, A otherwise) {
        return list instanceof AnnexedList<?> annexed ? type.cast(annexed.annex) : otherwise;
    }

    @Override
    public T get(int index) {
        return items.get(index);
    }

    @Override
    public int size() {
        return items.size();
    }
}
