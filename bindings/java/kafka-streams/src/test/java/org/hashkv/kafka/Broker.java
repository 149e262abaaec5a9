package org.hashkv.kafka;

import java.io.Closeable;
import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.URL;
import java.net.URLClassLoader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.TimeUnit;
import java.util.stream.IntStream;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.LongDeserializer;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** A real one-node Kafka cluster inside this JVM. Both of its listeners are bound to 127.0.0.1. */
final class Broker implements AutoCloseable {
    private static final String LOOPBACK = "127.0.0.1";
    /** Names a file that holds the server's class path, when the tests run on another release of Kafka. */
    private static final String SERVER_CLASS_PATH = System.getProperty("broker.classpath");
    private static ClassLoader serverLoader;

    private final String address;
    private final Closeable server;

    Broker(Path directory) throws Exception {
        String controller;
        try (ServerSocket first = freePort(); ServerSocket second = freePort()) {
            address = LOOPBACK + ":" + first.getLocalPort();
            controller = LOOPBACK + ":" + second.getLocalPort();
        }
        Thread thread = Thread.currentThread();
        ClassLoader clientLoader = thread.getContextClassLoader();
        thread.setContextClassLoader(serverLoader());
        try {
            server = (Closeable) serverLoader().loadClass("org.hashkv.kafka.BrokerServer")
                    .getConstructor(Path.class, String.class, String.class).newInstance(directory, address, controller);
        } finally {
            thread.setContextClassLoader(clientLoader);
        }
    }

    private static synchronized ClassLoader serverLoader() throws IOException {
        if (SERVER_CLASS_PATH == null) {
            return Broker.class.getClassLoader();
        }
        if (serverLoader == null) {
            List<URL> urls = new ArrayList<>(List.of(Broker.class.getProtectionDomain().getCodeSource().getLocation()));
            for (String entry : Files.readString(Path.of(SERVER_CLASS_PATH)).strip().split(File.pathSeparator)) {
                urls.add(Path.of(entry).toUri().toURL());
            }
            serverLoader = new URLClassLoader(urls.toArray(URL[]::new), ClassLoader.getPlatformClassLoader());
        }
        return serverLoader;
    }

    private static ServerSocket freePort() throws IOException {
        return new ServerSocket(0, 1, InetAddress.getByName(LOOPBACK));
    }

    String address() {
        return address;
    }

    /**
     * Returns once the broker serves every partition, which is a moment after the topic exists. A producer that
     * starts sooner can lose records: the broker refuses its first batch, accepts its second, and then refuses each
     * retry of the first as out of order (KAFKA-15591).
     */
    void createTopic(String name, int partitions) throws Exception {
        try (Admin admin = Admin.create(Map.of("bootstrap.servers", address))) {
            admin.createTopics(List.of(new NewTopic(name, partitions, (short) 1))).all().get(60, TimeUnit.SECONDS);
        }
        try (KafkaConsumer<String, Long> consumer = consumer()) {
            consumer.endOffsets(IntStream.range(0, partitions).mapToObj(i -> new TopicPartition(name, i)).toList());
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
        try {
            server.close();
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
    }
}
