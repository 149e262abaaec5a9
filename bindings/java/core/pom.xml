<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
         xsi:schemaLocation="http://maven.apache.org/POM/4.0.0 https://maven.apache.org/xsd/maven-4.0.0.xsd">
  <modelVersion>4.0.0</modelVersion>

  <parent>
    <groupId>org.hashkv</groupId>
    <artifactId>hashkv-parent</artifactId>
    <version>0.1.0</version>
  </parent>
  <artifactId>hashkv</artifactId>
  <name>hashkv</name>

  <dependencies>
    <dependency>
      <groupId>org.junit.jupiter</groupId>
      <artifactId>junit-jupiter</artifactId>
      <scope>test</scope>
    </dependency>
    <dependency>
      <groupId>com.google.guava</groupId>
      <artifactId>guava-testlib</artifactId>
      <version>33.5.0-jre</version>
      <scope>test</scope>
    </dependency>
  </dependencies>

  <build>
    <resources>
      <resource>
        <directory>${hashkv.root}/target/release</directory>
        <includes><include>libhashkv.so</include></includes>
        <targetPath>META-INF/native/linux-${os.arch}</targetPath>
      </resource>
    </resources>
  </build>
</project>
