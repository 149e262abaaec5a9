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

  <properties>
    <native.access.flags>--enable-native-access=org.hashkv</native.access.flags>
    <native.from>${hashkv.root}/target/release</native.from>
    <native.to>META-INF/native/linux-${os.arch}</native.to>
  </properties>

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
        <directory>${native.from}</directory>
        <includes>
          <include>libhashkv.so</include>
          <include>libhashkv.dylib</include>
          <include>*-*/libhashkv.*</include>
        </includes>
        <targetPath>${native.to}</targetPath>
      </resource>
      <resource>
        <directory>${hashkv.root}</directory>
        <includes><include>LICENSE-*</include></includes>
        <targetPath>META-INF</targetPath>
      </resource>
    </resources>

    <!--
      The jar is multi-release only so that an old JVM explains itself: Java 11 to 21 find the entry points of
      src/old-jvm under versions/11, and later ones find the real ones again under versions/22.
    -->
    <plugins>
      <plugin>
        <artifactId>maven-compiler-plugin</artifactId>
        <executions>
          <execution>
            <id>default-compile</id>
            <configuration>
              <compilerArgs combine.children="append"><arg>-Xdoclint:all/protected</arg></compilerArgs>
            </configuration>
          </execution>
          <execution>
            <id>old-jvm</id>
            <phase>process-resources</phase>
            <goals><goal>compile</goal></goals>
            <configuration>
              <release>11</release>
              <compileSourceRoots><root>${project.basedir}/src/old-jvm/java</root></compileSourceRoots>
              <multiReleaseOutput>true</multiReleaseOutput>
            </configuration>
          </execution>
          <execution>
            <id>default-testCompile</id>
            <configuration><useModulePath>false</useModulePath></configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <artifactId>maven-resources-plugin</artifactId>
        <executions>
          <execution>
            <id>current-jvm</id>
            <phase>process-classes</phase>
            <goals><goal>copy-resources</goal></goals>
            <configuration>
              <outputDirectory>${project.build.outputDirectory}/META-INF/versions/22</outputDirectory>
              <resources>
                <resource>
                  <directory>${project.build.outputDirectory}</directory>
                  <includes>
                    <include>module-info.class</include>
                    <include>org/hashkv/HashKV.class</include>
                    <include>org/hashkv/Options*.class</include>
                  </includes>
                </resource>
              </resources>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <artifactId>maven-jar-plugin</artifactId>
        <executions>
          <execution>
            <!-- Before the tests, some of which use the jar as an outside project would. -->
            <id>default-jar</id>
            <phase>process-test-classes</phase>
            <configuration>
              <archive><manifestEntries><Multi-Release>true</Multi-Release></manifestEntries></archive>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <artifactId>maven-surefire-plugin</artifactId>
        <configuration>
          <argLine>${native.access.flags}</argLine>
          <systemPropertyVariables>
            <test.root>${hashkv.root}</test.root>
            <test.jar>${project.build.directory}/${project.build.finalName}.jar</test.jar>
            <test.classes>${project.build.testOutputDirectory}</test.classes>
            <test.version>${project.version}</test.version>
            <junit.jupiter.execution.timeout.default>120s</junit.jupiter.execution.timeout.default>
            <junit.jupiter.execution.timeout.thread.mode.default>SEPARATE_THREAD</junit.jupiter.execution.timeout.thread.mode.default>
          </systemPropertyVariables>
        </configuration>
      </plugin>
    </plugins>
  </build>

  <profiles>
    <profile>
      <id>macos</id>
      <activation><os><family>mac</family></os></activation>
      <properties><native.to>META-INF/native/macos-${os.arch}</native.to></properties>
    </profile>
    <profile>
      <!-- For `make dist`. The property names a folder with one folder for each platform, such as linux-amd64. -->
      <id>dist</id>
      <activation><property><name>native.libraries</name></property></activation>
      <properties>
        <native.from>${native.libraries}</native.from>
        <native.to>META-INF/native</native.to>
      </properties>
      <build><directory>${project.basedir}/target/dist</directory></build>
    </profile>
    <profile>
      <!-- From Java 24, native access by a module that was not named is only a warning, unless denied. -->
      <id>deny-native-access</id>
      <activation><jdk>[24,)</jdk></activation>
      <properties>
        <native.access.flags>--enable-native-access=org.hashkv --illegal-native-access=deny</native.access.flags>
      </properties>
    </profile>
  </profiles>
</project>
