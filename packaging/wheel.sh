#!/usr/bin/env bash
# usage: wheel.sh ARCHITECTURE TAG
# Builds the wheel for that processor and a manylinux or musllinux tag into dist/, and has auditwheel confirm the tag.
set -euo pipefail
architecture=$1 tag=$2
[[ $tag == musllinux* ]] && libc=musl || libc=gnu
target=$architecture-unknown-linux-$libc

make/with-target "$target" maturin build --release --locked --zig --compatibility "$tag" --target "$target" --out dist
wheel=$(echo dist/*"${tag}_$architecture"*.whl)

# zig links against musl by its own name, and musllinux asks for the one that it has on Alpine. Its loader takes either.
if [[ $libc == musl ]]; then
    unpacked=$(mktemp -d)
    trap 'rm -rf "$unpacked"' EXIT
    wheel unpack --dest "$unpacked" "$wheel"
    patchelf --replace-needed libc.so "libc.musl-$architecture.so.1" "$unpacked"/*/hashkv/_native.abi3.so
    wheel pack --dest-dir dist "$unpacked"/*
fi

auditwheel show "$wheel" | tr '\n' ' ' | grep -o "following *platform *tag: *\"${tag}_$architecture\""
