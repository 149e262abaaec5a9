#!/usr/bin/env bash
# usage: java.sh RELEASE_TREE JDK JAR
# The release's tutorial, compiled against the release's classes, runs on today's jar.
# Today's jar also has every public member of the release's classes.
source tests/c/common.sh
release=$root/$1
java=("$2/bin/java" -ea --enable-native-access=ALL-UNNAMED)
javac=("$2/bin/javac" --release 22)
jar=$root/$3

"${javac[@]}" -d released "$release"/bindings/java/core/src/main/java/org/hashkv/*.java

# The first sample is a program. Each of the others is a block that is given an empty store.
awk '$0 == "```java" { on = 1; if (++count > 1) print "try (HashKV db = HashKV.open(Path.of(\"store" count "\"))) {"; next }
     on && $0 == "```" { on = 0; if (count > 1) print "}" }
     on { if (count > 1) print; else print >"Hello.java" }' "$release/docs/java.md" >blocks
[[ -s blocks ]] || fail "the release's docs/java.md has no samples"
cat >Tour.java <<JAVA
import java.io.*;
import java.lang.foreign.*;
import java.nio.charset.StandardCharsets;
import java.nio.file.*;
import java.time.*;
import java.util.*;
import java.util.concurrent.*;
import org.hashkv.*;

public class Tour {
    static byte[] bytes(String text) { return text.getBytes(StandardCharsets.UTF_8); }
    static String text(byte[] bytes) { return new String(bytes, StandardCharsets.UTF_8); }
    public static void main(String[] arguments) throws IOException { $(cat blocks) }
}
JAVA
"${javac[@]}" -cp released -d programs Hello.java Tour.java "$root/tests/compat/Members.java"
"${javac[@]}" -cp "$jar" -d recompiled Hello.java Tour.java

# tutorial CLASS_PATH FLAG...
tutorial() {
    cd "$(mktemp -d -p "$scratch")"
    prints tea "${java[@]}" "${@:2}" -cp "$scratch/programs:$1" Hello
    prints "" "${java[@]}" "${@:2}" -cp "$scratch/programs:$1" Tour
    cd "$scratch"
}
tutorial "$jar"
echo "ok   the release's Java tutorial on today's jar"
tutorial "$scratch/released" -Dhashkv.library="$root/target/release/libhashkv.so"
echo "ok   the release's Java classes on today's library"

members() {
    "${java[@]}" -cp "programs:$1" Members released/org/hashkv | LC_ALL=C sort -u
}
members released >promised
members "$jar" >offered
[[ -s promised ]] || fail "the release has no public classes"
missing=$(LC_ALL=C comm -23 promised offered)
[[ -z $missing ]] || fail "today's jar lacks:"$'\n'"$missing"
echo "ok   all $(wc -l <promised) public members of the release's classes"
