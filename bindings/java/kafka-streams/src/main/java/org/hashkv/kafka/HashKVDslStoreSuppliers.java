package org.hashkv.kafka;

import java.util.Map;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.EmitStrategy;
import org.apache.kafka.streams.state.DslKeyValueParams;
import org.apache.kafka.streams.state.DslSessionParams;
import org.apache.kafka.streams.state.DslStoreSuppliers;
import org.apache.kafka.streams.state.DslWindowParams;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.SessionBytesStoreSupplier;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;

/**
 * Puts every store of the DSL on hashkv, unless the topology names a supplier for it.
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

    /** @throws UnsupportedOperationException if the stores are to keep record headers */
    @Override
    public void configure(Map<String, ?> config) {
        if (Settings.is(config, StreamsConfig.DSL_STORE_FORMAT_CONFIG, "headers")) {
            throw new UnsupportedOperationException("hashkv's stores keep no record headers; remove "
                    + StreamsConfig.DSL_STORE_FORMAT_CONFIG + "=headers, or stay on RocksDB");
        }
    }

    @Override
    public KeyValueBytesStoreSupplier keyValueStore(DslKeyValueParams params) {
        return Suppliers.keyValue(params.name(), Suppliers.NO_OPTIONS);
    }

    /** The stores of a join keep duplicates, and have no use for timestamps. */
    @Override
    public WindowBytesStoreSupplier windowStore(DslWindowParams params) {
        return Suppliers.window(params.name(), params.retentionPeriod(), params.windowSize(), params.retainDuplicates(),
                !params.retainDuplicates(), emitsOnClose(params.emitStrategy()), Suppliers.NO_OPTIONS);
    }

    @Override
    public SessionBytesStoreSupplier sessionStore(DslSessionParams params) {
        return Suppliers.session(
                params.name(), params.retentionPeriod(), emitsOnClose(params.emitStrategy()), Suppliers.NO_OPTIONS);
    }

    private static boolean emitsOnClose(EmitStrategy strategy) {
        return strategy.type() == EmitStrategy.StrategyType.ON_WINDOW_CLOSE;
    }
}
