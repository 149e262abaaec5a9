package org.hashkv.kafka;

import java.io.IOException;
import java.io.OutputStream;
import java.io.PrintStream;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.file.Path;
import java.time.Duration;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.TimeUnit;
import kafka.server.KafkaConfig;
import kafka.server.KafkaRaftServer;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.Uuid;
import org.apache.kafka.common.serialization.LongDeserializer;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.common.utils.Time;
import org.apache.kafka.metadata.storage.Formatter;

/** A real one-node Kafka cluster inside this JVM. Both of its listeners are bound to 127.0.0.1. */
final class Broker implements AutoCloseable {
    private static final String LOOPBACK = "127.0.0.1";

    private final String address;
    private final KafkaRaftServer server;

    Broker(Path directory) throws Exception {
        String controller;
        try (ServerSocket first = freePort(); ServerSocket second = freePort()) {
            address = LOOPBACK + ":" + first.getLocalPort();
            controller = LOOPBACK + ":" + second.getLocalPort();
        }
        new Formatter()
                .setPrintStream(new PrintStream(OutputStream.nullOutputStream()))
                .setNodeId(1)
                .setClusterId(Uuid.randomUuid().toString())
                .setDirectories(List.of(directory.toString()))
                .setMetadataLogDirectory(directory.toString())
                .setControllerListenerName("CONTROLLER")
                .run();
        server = new KafkaRaftServer(new KafkaConfig(config(directory, controller)), Time.SYSTEM);
        server.startup();
    }

    private static ServerSocket freePort() throws IOException {
        return new ServerSocket(0, 1, InetAddress.getByName(LOOPBACK));
    }

    private Map<String, String> config(Path directory, String controller) {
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
        // Notice a dead application in seconds.
        config.put("transaction.abort.timed.out.transaction.cleanup.interval.ms", "500");
        config.put("group.min.session.timeout.ms", "1000");
        config.put("group.initial.rebalance.delay.ms", "0");
        return config;
    }

    String address() {
        return address;
    }

    void createTopic(String name, int partitions) throws Exception {
        try (Admin admin = Admin.create(Map.of("bootstrap.servers", address))) {
            admin.createTopics(List.of(new NewTopic(name, partitions, (short) 1))).all().get(60, TimeUnit.SECONDS);
        }
    }

    KafkaProducer<String, String> producer() {
        return new KafkaProducer<>(
                Map.of("bootstrap.servers", address), new StringSerializer(), new StringSerializer());
    }

    /** A consumer that sees committed transactions only, from the start of what it is assigned. */
    KafkaConsumer<String, Long> consumer() {
        return new KafkaConsumer<>(
                Map.of("bootstrap.servers", address, "isolation.level", "read_committed",
                        "auto.offset.reset", "earliest", "fetch.max.wait.ms", "50"),
                new StringDeserializer(), new LongDeserializer());
    }

    /** The keys of the records in a topic's first partition, tombstones included. */
    Set<String> keys(String topic) {
        List<TopicPartition> partitions = List.of(new TopicPartition(topic, 0));
        try (KafkaConsumer<String, String> consumer = new KafkaConsumer<>(
                Map.of("bootstrap.servers", address, "auto.offset.reset", "earliest", "fetch.max.wait.ms", "10"),
                new StringDeserializer(), new StringDeserializer())) {
            consumer.assign(partitions);
            long end = consumer.endOffsets(partitions).get(partitions.getFirst());
            Set<String> keys = new HashSet<>();
            Await.until(topic + " is read", () -> {
                consumer.poll(Duration.ofMillis(50)).forEach(record -> keys.add(record.key()));
                return consumer.position(partitions.getFirst()) >= end;
            });
            return keys;
        }
    }

    @Override
    public void close() {
        server.shutdown();
        server.awaitShutdown();
    }
}
