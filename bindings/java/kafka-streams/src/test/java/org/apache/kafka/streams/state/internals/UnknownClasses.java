package org.apache.kafka.streams.state.internals;

import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.state.StoreSupplier;

/** Stand-ins for classes that a later release of Kafka might add to this package. */
public final class UnknownClasses {
    private UnknownClasses() {}

    public static final class Builder {
        public StateStore build(StoreSupplier<?> supplier) {
            return supplier.get();
        }
    }

    /** Like Kafka's adapters, this hides the store that it wraps, so it can be seen only on the call stack. */
    public record Adapter(StateStore store) {
        public void init(StateStoreContext context, StateStore root) {
            store.init(context, root);
        }
    }

    /** This inherits {@code init}, so the call stack shows only its superclass. */
    public static final class Wrapper extends WrappedStateStore<StateStore, Object, Object> {
        public Wrapper(StateStore store) {
            super(store);
        }
    }
}
