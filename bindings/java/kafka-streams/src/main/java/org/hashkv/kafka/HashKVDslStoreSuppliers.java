package org.hashkv.kafka;

import org.apache.kafka.streams.DslStoreFormat;
import org.apache.kafka.streams.kstream.EmitStrategy;
import org.apache.kafka.streams.state.DslKeyValueParams;
import org.apache.kafka.streams.state.DslSessionParams;
import org.apache.kafka.streams.state.DslStoreSuppliers;
import org.apache.kafka.streams.state.DslWindowParams;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.SessionBytesStoreSupplier;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;

/**
 * Puts every store of the DSL on hashkv, unless the topology names a supplier for it. With
 * {@code dsl.store.format=headers}, asking for a store throws an {@link UnsupportedOperationException}.
 *
 * {@snippet :
 * config.put("dsl.store.suppliers.class", "org.hashkv.kafka.HashKVDslStoreSuppliers");
 * }
 */
public final class HashKVDslStoreSuppliers implements DslStoreSuppliers {
    /**
     * Called by Kafka, or by you for {@code Materialized.withStoreType}.
     *
     * @throws UnsupportedOperationException if Kafka Streams is older than 3.9
     */
    public HashKVDslStoreSuppliers() {
        KafkaVersion.requireSupported();
    }

    @Override
    public KeyValueBytesStoreSupplier keyValueStore(DslKeyValueParams params) {
        if (KafkaVersion.HAS_STORE_FORMATS) {
            refuseHeaders(params.name(), params.dslStoreFormat());
        }
        return Suppliers.keyValue(params.name(), Suppliers.NO_OPTIONS);
    }

    /**
     * Creates a window store. A join's stores retain duplicates and need no timestamps, so they are not timestamped.
     */
    @Override
    public WindowBytesStoreSupplier windowStore(DslWindowParams params) {
        if (KafkaVersion.HAS_STORE_FORMATS) {
            refuseHeaders(params.name(), params.dslStoreFormat());
        }
        return Suppliers.window(params.name(), params.retentionPeriod(), params.windowSize(), params.retainDuplicates(),
                !params.retainDuplicates(), emitsOnClose(params.emitStrategy()), Suppliers.NO_OPTIONS);
    }

    @Override
    public SessionBytesStoreSupplier sessionStore(DslSessionParams params) {
        if (KafkaVersion.HAS_STORE_FORMATS) {
            refuseHeaders(params.name(), params.storeFormat());
        }
        return Suppliers.session(
                params.name(), params.retentionPeriod(), emitsOnClose(params.emitStrategy()), Suppliers.NO_OPTIONS);
    }

    /** Rejects the headers format, because Kafka would silently drop the headers for this store. */
    private static void refuseHeaders(String store, DslStoreFormat format) {
        if (format == DslStoreFormat.HEADERS) {
            throw new UnsupportedOperationException("store " + store + " cannot keep record headers on hashkv; "
                    + "remove dsl.store.format=headers, or leave the store on RocksDB");
        }
    }

    private static boolean emitsOnClose(EmitStrategy strategy) {
        return strategy.type() == EmitStrategy.StrategyType.ON_WINDOW_CLOSE;
    }
}
