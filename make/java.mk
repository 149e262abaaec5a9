TESTS += test-java
LINTS += lint-java
BENCHES += bench-java
.PHONY: java java-tools install-java javadoc test-java lint-java bench-java bench-java-build bench-java-run

# For recipes, after java-tools.
JDK = $$(make/find-jdk)
MAVEN = JAVA_HOME="$(JDK)" mvn --batch-mode --no-transfer-progress --file bindings/java/pom.xml $(MAVEN_FLAGS)

java-tools:
	@make/find-jdk >/dev/null
	@$(call need,mvn,install Maven 3.6.3 or later)

java: java-tools library
	$(MAVEN) --quiet -Dmaven.test.skip=true package
	@echo "built bindings/java/core/target/hashkv-$(VERSION).jar; run it with Java 22 or later, such as $(JDK)/bin/java"

install-java: java-tools library
	$(MAVEN) --quiet -Dmaven.test.skip=true install

javadoc: java-tools
	"$(JDK)/bin/javadoc" -quiet -Xdoclint:all -Werror -d $(BUILD)/javadoc \
		--module-source-path org.hashkv=bindings/java/core/src/main/java --module org.hashkv

# One test has Python and C share a store with Java.
test-java: java-tools library python
	$(MAVEN) package

# The compiler is the linter: the parent pom turns on every warning and makes it an error.
lint-java: java-tools javadoc
	$(MAVEN) --quiet --activate-profiles bench test-compile
	cc -fsyntax-only -Wall -Wextra -Werror -Iinclude bindings/java/*/src/*/c/*.c

JAVA_BENCH_STORES ?= c hashkv hashkv-arrays lmdbjava rocksdbjni mapdb
JAVA_BENCH_OUTPUT := bindings/java/bench/target
JAVA_BENCH = "$(JDK)/bin/java" --enable-native-access=ALL-UNNAMED -Djava.io.tmpdir=$(BUILD) \
	-cp "$(JAVA_BENCH_OUTPUT)/benchmarks.jar:$$(cat $(JAVA_BENCH_OUTPUT)/classpath)"
# JMH and the peers need these; hashkv does not.
JAVA_PEER_FLAGS := -Dsun.misc.unsafe.memory.access=allow \
	--add-opens java.base/java.nio=ALL-UNNAMED --add-opens java.base/sun.nio.ch=ALL-UNNAMED

bench-java: bench-java-build bench-java-run

bench-java-build: java-tools library
	$(MAVEN) --quiet --activate-profiles bench --projects bench --also-make -Dmaven.test.skip=true package
	cc -O2 -shared -fPIC -Iinclude -o $(JAVA_BENCH_OUTPUT)/loops.so bindings/java/bench/src/main/c/loops.c \
		-Ltarget/release -lhashkv -Wl,-rpath,$(CURDIR)/target/release

bench-java-run:
	@mkdir -p $(BUILD)
	@$(JAVA_BENCH) $(JAVA_PEER_FLAGS) -Dbench.loops=$(JAVA_BENCH_OUTPUT)/loops.so \
		org.hashkv.bench.Compare $(JAVA_BENCH_STORES)
	@$(JAVA_BENCH) org.hashkv.bench.Garbage
	@$(JAVA_BENCH) -Xmx32m org.hashkv.bench.SmallHeap
