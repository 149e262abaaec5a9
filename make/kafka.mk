# The Kafka Streams stores are a module of the Java build, so test-java and lint-java cover them.
BENCHES += bench-kafka bench-kafka-windows bench-kafka-broker bench-kafka-footprint
.PHONY: kafka-classes test-kafka-versions kafka-word-count
.PHONY: bench-kafka bench-kafka-windows bench-kafka-broker bench-kafka-footprint

KAFKA_TARGET := bindings/java/kafka-streams/target
KAFKA_JAVA = "$(JDK)/bin/java" --enable-native-access=ALL-UNNAMED \
	-cp "$(KAFKA_TARGET)/classes:$(KAFKA_TARGET)/test-classes:$$(cat $(KAFKA_TARGET)/classpath)"
# The heap is touched beforehand, so that neither store pays for its growth.
KAFKA_TIMED = $(KAFKA_JAVA) -Xms2g -Xmx2g -XX:+AlwaysPreTouch
KAFKA_FOOTPRINT = $(KAFKA_JAVA) -Xms512m -Xmx512m -XX:+AlwaysPreTouch -XX:+UseSerialGC \
	org.hashkv.kafka.FootprintBenchmark $(BUILD)/bench-kafka
KAFKA_VERSIONS ?= 3.9.1 4.2.0
KAFKA_GUARANTEES ?= AT_LEAST_ONCE TRANSACTIONAL
KAFKA_BROKER ?= 127.0.0.1:9092
KAFKA_STATE ?= $(BUILD)/word-count

kafka-classes: java-tools library
	$(MAVEN) --quiet --projects kafka-streams --also-make --activate-profiles kafka-classpath -DskipTests package

# The classes that were built against the newest Kafka, run on each older one.
test-kafka-versions: kafka-classes
	for version in $(KAFKA_VERSIONS); do \
		$(MAVEN) --projects kafka-streams --also-make -Dkafka.other=$$version \
			-Dtest=none -Dsurefire.failIfNoSpecifiedTests=false test || exit; \
	done

bench-kafka: kafka-classes
	$(KAFKA_JAVA) org.hashkv.kafka.ReadModifyWriteBenchmark $(BUILD)/bench-kafka $(KAFKA_GUARANTEES)

bench-kafka-windows: kafka-classes
	$(KAFKA_TIMED) org.hashkv.kafka.WindowBenchmark $(BUILD)/bench-kafka $(KAFKA_GUARANTEES)

bench-kafka-broker: kafka-classes
	$(KAFKA_TIMED) org.hashkv.kafka.EndToEndBenchmark $(BUILD)/bench-kafka

bench-kafka-footprint: kafka-classes
	$(KAFKA_FOOTPRINT) hashkv 200 8
	$(KAFKA_FOOTPRINT) rocksdb 200 3

kafka-word-count: kafka-classes
	$(KAFKA_JAVA) wordcount.WordCount $(KAFKA_BROKER) $(KAFKA_STATE)
