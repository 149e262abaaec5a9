#!/usr/bin/env bash
# usage: jar.sh JAR JDK
# The jar has each processor's library under that processor's name, and runs the manual's first program.
source tests/c/common.sh
jar=$root/$1 jdk=$2

"$jdk/bin/jar" --extract --file "$jar" META-INF
has_licences META-INF
[[ $(readelf --file-header META-INF/native/linux-amd64/libhashkv.so) == *X86-64* ]] || fail "no library for amd64"
[[ $(readelf --file-header META-INF/native/linux-aarch64/libhashkv.so) == *AArch64* ]] || fail "no library for aarch64"
rm -r META-INF

sample java docs/java.md >Hello.java
prints tea "$jdk/bin/java" --enable-native-access=ALL-UNNAMED -cp "$jar" Hello.java
echo "ok   $1"
