#!/usr/bin/env bash
# usage: examples.sh RELEASE_TREE
# The release's C examples print the same output with today's library, when built with the old header or today's.
source tests/c/common.sh
release=$root/$1
export LD_LIBRARY_PATH=$root/target/release

# build TREE PROGRAM SOURCE...: with the header and the library of that tree.
build() {
    cc -std=c99 -Wall -Wextra -Wpedantic -Werror -I"$1/include" "${@:3}" -L"$1/target/release" -lhashkv -o "$2"
    [[ $(ldd "$2") == *"$LD_LIBRARY_PATH/libhashkv.so"* ]] || fail "$2 would not load today's library"
}

for tree in "$release" "$root"; do
    for source in "$release"/examples-c/*.c; do
        build "$tree" ./example "$source"
        mkdir run
        (cd run && ../example store) >printed 2>&1 || fail "$source"$'\n'"$(cat printed)"
        sed '1,\|^// Output:$|d; s|^// ||' "$source" | diff -u - printed || fail "$source, built in $tree"
        rm -r run
    done
    build "$tree" ./demo "$release"/examples-c/demo/*.c
    LD_LIBRARY_PATH=$release/target/release ./demo then "$release/README.md" >expected
    ./demo now "$release/README.md" | diff -u expected - || fail "the demo, built in $tree"
    rm -r then now
done
echo "ok   the release's C examples, with its header and with today's"
