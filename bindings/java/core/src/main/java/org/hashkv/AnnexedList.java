package org.hashkv;

import java.util.AbstractList;
import java.util.List;
import java.util.RandomAccess;

/**
 * A list in a report that also carries an annex: the fields that were added to the report after its first release. A
 * record cannot have fields other than its components, and a new component would break the record patterns in users'
 * code.
 */
final class AnnexedList<T> extends AbstractList<T> implements RandomAccess {
    private final List<T> items;
    private final Record annex;

    AnnexedList(List<T> items, Record annex) {
        this.items = items;
        this.annex = annex;
    }

    /** Returns the annex of a list, or {@code otherwise} if a user constructed the report with an ordinary list. */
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
