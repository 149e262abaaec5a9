package org.hashkv.kafka;

import java.io.Closeable;
import java.io.OutputStream;
import java.io.PrintStream;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import kafka.server.KafkaConfig;
import kafka.server.KafkaRaftServer;
import org.apache.kafka.common.Uuid;
import org.apache.kafka.common.utils.Time;
import org.apache.kafka.metadata.storage.Formatter;

/** The server of a {@link Broker}. It is a separate class so that it can use another Kafka version than clients. */
public final class BrokerServer implements Closeable {
    private final KafkaRaftServer server;

    public BrokerServer(Path directory, String address, String controller) throws Exception {
        new Formatter()
                .setPrintStream(new PrintStream(OutputStream.nullOutputStream()))
                .setNodeId(1)
                .setClusterId(Uuid.randomUuid().toString())
                .setDirectories(List.of(directory.toString()))
                .setMetadataLogDirectory(directory.toString())
                .setControllerListenerName("CONTROLLER")
                .run();
        server = new KafkaRaftServer(new KafkaConfig(config(directory, address, controller)), Time.SYSTEM);
        server.startup();
    }

    private static Map<String, String> config(Path directory, String address, String controller) {
        Map<String, String> config = new HashMap<>();
        config.put("node.id", "1");
        config.put("process.roles", "broker,controller");
        config.put("listeners", "PLAINTEXT://" + address + ",CONTROLLER://" + controller);
        config.put("advertised.listeners", config.get("listeners"));
        config.put("controller.listener.names", "CONTROLLER");
        config.put("controller.quorum.voters", "1@" + controller);
        config.put("log.dirs", directory.toString());
        config.put("log.cleaner.dedupe.buffer.size", "2097152");
        config.put("log.cleaner.backoff.ms", "50");
        config.put("auto.create.topics.enable", "false");
        config.put("offsets.topic.num.partitions", "1");
        config.put("offsets.topic.replication.factor", "1");
        config.put("transaction.state.log.num.partitions", "1");
        config.put("transaction.state.log.replication.factor", "1");
        config.put("transaction.state.log.min.isr", "1");
        // Detect a dead application within seconds.
        config.put("transaction.abort.timed.out.transaction.cleanup.interval.ms", "500");
        config.put("group.min.session.timeout.ms", "1000");
        config.put("group.initial.rebalance.delay.ms", "0");
        return config;
    }

    @Override
    public void close() {
        server.shutdown();
        server.awaitShutdown();
    }
}
