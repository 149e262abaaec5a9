/** Kafka Streams state stores on hashkv. Kafka's jars declare no modules, so their names come from their files. */
@SuppressWarnings({"requires-automatic", "requires-transitive-automatic"})
module org.hashkv.kafka {
    requires transitive kafka.clients;
    requires transitive kafka.streams;
    requires transitive org.hashkv;
    requires org.slf4j;

    exports org.hashkv.kafka;
}
