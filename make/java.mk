TESTS += test-java
LINTS += lint-java
.PHONY: java java-tools test-java lint-java

# For recipes, after java-tools.
JDK = $$(make/find-jdk)
MAVEN = JAVA_HOME="$(JDK)" mvn --batch-mode --no-transfer-progress --file bindings/java/pom.xml $(MAVEN_FLAGS)

java-tools:
	@make/find-jdk >/dev/null
	@$(call need,mvn,install Maven 3.6.3 or later)

java: java-tools library
	$(MAVEN) --quiet -Dmaven.test.skip=true package

test-java: java-tools library
	$(MAVEN) package

# The compiler is the linter: the parent pom turns on every warning and makes it an error.
lint-java: java-tools
	$(MAVEN) --quiet test-compile
