#!/usr/bin/env bash
# usage: archive.sh VERSION ARCHITECTURE GLIBC FOLDER
# Builds for Linux on that processor, installs into FOLDER/ARCHITECTURE, and packs that into dist/.
set -euo pipefail
version=$1 architecture=$2 glibc=$3 folder=$4
target=$architecture-unknown-linux-gnu
name=hashkv-$version-linux-$architecture
tree=$folder/$architecture

make/with-target "$target" cargo-zigbuild build --release --locked --features s3 --target "$target.$glibc"

rm -rf "$tree"
emulator=
[[ $architecture == "$(uname -m)" ]] || emulator="qemu-$architecture -L /usr/$architecture-linux-gnu"
# zig has an unwinder of its own in place of libgcc's.
BUILT=$CARGO_TARGET_DIR/$target/release EMULATOR=$emulator \
    CC="python3 -m ziglang cc -target $architecture-linux-gnu.$glibc" LDFLAGS="-lunwind -Wl,--strip-debug" \
    LD=$architecture-linux-gnu-ld OBJCOPY=$architecture-linux-gnu-objcopy AR=$architecture-linux-gnu-ar \
    packaging/install.sh "$version" "$tree" "$tree/lib" ""
# shellcheck disable=SC2016
sed -i 's|^prefix=.*|prefix=${pcfiledir}/../..|' "$tree/lib/pkgconfig/hashkv.pc"
cp LICENSE-* "$tree"

mkdir -p dist
tar --create --gzip --file "dist/$name.tar.gz" --owner=0 --group=0 --sort=name \
    --directory "$folder" --transform "s/^$architecture/$name/" "$architecture"
