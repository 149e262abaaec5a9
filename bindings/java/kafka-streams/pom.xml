<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
         xsi:schemaLocation="http://maven.apache.org/POM/4.0.0 https://maven.apache.org/xsd/maven-4.0.0.xsd">
  <modelVersion>4.0.0</modelVersion>

  <parent>
    <groupId>org.hashkv</groupId>
    <artifactId>hashkv-parent</artifactId>
    <version>0.1.0</version>
  </parent>
  <artifactId>hashkv-kafka-streams</artifactId>
  <name>hashkv for Kafka Streams</name>
  <description>Kafka Streams state stores on hashkv</description>

  <properties>
    <kafka.version>4.4.0</kafka.version>
    <slf4j.version>1.7.36</slf4j.version>
  </properties>

  <dependencies>
    <dependency>
      <groupId>org.hashkv</groupId>
      <artifactId>hashkv</artifactId>
    </dependency>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka-streams</artifactId>
      <version>${kafka.version}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-api</artifactId>
      <version>${slf4j.version}</version>
    </dependency>

    <dependency>
      <groupId>org.junit.jupiter</groupId>
      <artifactId>junit-jupiter</artifactId>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka-streams-test-utils</artifactId>
      <version>${kafka.version}</version>
      <scope>test</scope>
    </dependency>
    <!-- The broker. -->
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka_2.13</artifactId>
      <version>${kafka.version}</version>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>${slf4j.version}</version>
      <scope>test</scope>
    </dependency>
    <!-- Kafka's own store tests, and what they need. -->
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka-streams</artifactId>
      <version>${kafka.version}</version>
      <classifier>test</classifier>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka-streams</artifactId>
      <version>${kafka.version}</version>
      <classifier>test-fixtures</classifier>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka-clients</artifactId>
      <version>${kafka.version}</version>
      <classifier>test-fixtures</classifier>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>org.hamcrest</groupId>
      <artifactId>hamcrest</artifactId>
      <version>3.0</version>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>org.mockito</groupId>
      <artifactId>mockito-core</artifactId>
      <version>5.23.0</version>
      <scope>test</scope>
    </dependency>
  </dependencies>

  <build>
    <plugins>
      <plugin>
        <artifactId>maven-compiler-plugin</artifactId>
        <executions>
          <execution>
            <id>default-testCompile</id>
            <configuration>
              <useModulePath>false</useModulePath>
              <compileSourceRoots>
                <root>${project.basedir}/src/example/java</root>
                <root>${project.basedir}/src/test/java</root>
              </compileSourceRoots>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <artifactId>maven-surefire-plugin</artifactId>
        <configuration>
          <!-- Kafka's test jars share packages with its main ones. -->
          <useModulePath>false</useModulePath>
          <!-- These tests are mostly start-up, which the quick compiler alone gets through sooner. -->
          <argLine>--enable-native-access=ALL-UNNAMED -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmx1g
            -XX:+EnableDynamicAgentLoading</argLine>
          <systemPropertyVariables>
            <hashkv.root>${hashkv.root}</hashkv.root>
            <test.jar>${project.build.directory}/${project.build.finalName}.jar</test.jar>
          </systemPropertyVariables>
        </configuration>
      </plugin>
      <plugin>
        <artifactId>maven-jar-plugin</artifactId>
        <executions>
          <execution>
            <!-- Before the tests, some of which use the jar as an outside project would. -->
            <id>default-jar</id>
            <phase>process-test-classes</phase>
          </execution>
        </executions>
      </plugin>
    </plugins>
  </build>

  <profiles>
    <!-- Writes target/classpath, with which make runs the example and the benchmark. -->
    <profile>
      <id>kafka-classpath</id>
      <build>
        <plugins>
          <plugin>
            <artifactId>maven-dependency-plugin</artifactId>
            <version>3.8.1</version>
            <executions>
              <execution>
                <phase>package</phase>
                <goals><goal>build-classpath</goal></goals>
                <configuration>
                  <outputFile>${project.build.directory}/classpath</outputFile>
                </configuration>
              </execution>
            </executions>
          </plugin>
        </plugins>
      </build>
    </profile>

    <!--
      Runs the classes as they were built, on the Kafka Streams that -Dkafka.other names. The broker stays, and needs
      kafka-classpath. The tests that are left out use the test jars of the release that is built against.
    -->
    <profile>
      <id>kafka-other</id>
      <activation>
        <property><name>kafka.other</name></property>
      </activation>
      <build>
        <plugins>
          <plugin>
            <artifactId>maven-surefire-plugin</artifactId>
            <configuration>
              <classpathDependencyExcludes>
                <exclude>org.apache.kafka:*</exclude>
                <exclude>org.rocksdb:*</exclude>
              </classpathDependencyExcludes>
              <additionalClasspathDependencies>
                <dependency>
                  <groupId>org.apache.kafka</groupId>
                  <artifactId>kafka-streams-test-utils</artifactId>
                  <version>${kafka.other}</version>
                  <exclusions>
                    <exclusion><groupId>org.slf4j</groupId><artifactId>*</artifactId></exclusion>
                    <exclusion><groupId>com.fasterxml.jackson.core</groupId><artifactId>*</artifactId></exclusion>
                    <exclusion><groupId>com.github.luben</groupId><artifactId>*</artifactId></exclusion>
                    <exclusion><groupId>org.xerial.snappy</groupId><artifactId>*</artifactId></exclusion>
                  </exclusions>
                </dependency>
              </additionalClasspathDependencies>
              <test>${kafka.other.tests}</test>
              <systemPropertyVariables>
                <broker.classpath>${project.build.directory}/classpath</broker.classpath>
              </systemPropertyVariables>
            </configuration>
          </plugin>
        </plugins>
      </build>
      <properties>
        <kafka.other.tests>DslTest,TopologyTest,WindowQueryTest,RestartTest,SwitchTest,DecoratorTest,SigkillTest,
          PackagingTest#theExampleRunsAsAModule</kafka.other.tests>
      </properties>
    </profile>
  </profiles>
</project>
