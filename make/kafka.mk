# The Kafka Streams store is a module of the Java build, so test-java and lint-java cover it.
BENCHES += bench-kafka
.PHONY: kafka-classes bench-kafka kafka-word-count

KAFKA_TARGET := bindings/java/kafka-streams/target
KAFKA_JAVA = "$(JDK)/bin/java" --enable-native-access=ALL-UNNAMED \
	-cp "$(KAFKA_TARGET)/classes:$(KAFKA_TARGET)/test-classes:$$(cat $(KAFKA_TARGET)/classpath)"
KAFKA_GUARANTEES ?= AT_LEAST_ONCE TRANSACTIONAL
KAFKA_BROKER ?= 127.0.0.1:9092
KAFKA_STATE ?= $(BUILD)/word-count

kafka-classes: java-tools library
	$(MAVEN) --quiet --projects kafka-streams --also-make --activate-profiles kafka-classpath -DskipTests package

bench-kafka: kafka-classes
	$(KAFKA_JAVA) org.hashkv.kafka.ReadModifyWriteBenchmark $(BUILD)/bench-kafka $(KAFKA_GUARANTEES)

kafka-word-count: kafka-classes
	$(KAFKA_JAVA) wordcount.WordCount $(KAFKA_BROKER) $(KAFKA_STATE)
