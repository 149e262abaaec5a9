#!/usr/bin/env bash
# usage: archive.sh ARCHIVE GLIBC COMPILER EMULATOR...
# The archive works wherever it is unpacked, and needs no glibc newer than GLIBC.
source tests/c/common.sh
archive=$1 glibc=$2 compiler=$3 emulator=("${@:4}")

tar --extract --file "$root/$archive"
prefix=$scratch/$(basename "$archive" .tar.gz)
has_licences "$prefix"
exports --dynamic "$prefix/lib/libhashkv.so"
exports "$prefix/lib/libhashkv.a"
for file in bin/hashkv lib/libhashkv.so; do
    latest=$(readelf --version-info "$prefix/$file" | grep -oP 'GLIBC_\K[\d.]+' | sort --version-sort | tail -n 1)
    printf '%s\n' "$latest" "$glibc" | sort --version-sort --check=quiet || fail "$file needs glibc $latest"
    alignments=$(readelf --segments --wide "$prefix/$file" | awk '$1 == "LOAD" { print $NF }' | sort -u)
    [[ $archive != *aarch64* || $alignments = 0x10000 ]] || fail "$file would not load with pages of 64 KiB"
done

sample c >app.c
sample sh | sed "s/^cc /$compiler /" | PKG_CONFIG_PATH=$prefix/lib/pkgconfig sh -e
prints "ada likes tea" env LD_LIBRARY_PATH="$prefix/lib" "${emulator[@]}" ./app
prints "ada likes tea" "${emulator[@]}" ./app-static
# A long value takes the checksum's other path.
seq 100000 >long
"${emulator[@]}" "$prefix/bin/hashkv" put carts long <long
"${emulator[@]}" "$prefix/bin/hashkv" get carts long | cmp - long
head -c 32 /dev/urandom >key
"${emulator[@]}" "$prefix/bin/hashkv" put encrypted long -o key_file=key <long
"${emulator[@]}" "$prefix/bin/hashkv" get encrypted long -o key_file=key | cmp - long
echo "ok   $archive"
