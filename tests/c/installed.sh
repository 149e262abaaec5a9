#!/usr/bin/env bash
# Installs hashkv, and builds programs against it from outside the checkout.
source tests/c/common.sh
unset LD_LIBRARY_PATH

needs_library() {
    [[ $(readelf --dynamic "$1") == *"[libhashkv.so.1]"* ]]
}

prefix=$scratch/prefix
make -s -C "$root" install DESTDIR="$scratch/stage" PREFIX="$prefix" >/dev/null
[[ ! -e $prefix ]] || fail "make install wrote outside DESTDIR"
mv "stage$prefix" "$prefix"
exports --dynamic "$prefix/lib/libhashkv.so"
exports "$prefix/lib/libhashkv.a"
lacks_command "$prefix/lib/libhashkv.so"
lacks_command "$prefix/lib/libhashkv.a"

export PKG_CONFIG_PATH=$prefix/lib/pkgconfig
sample c >app.c
sample sh >build.sh
sh -e build.sh
needs_library app || fail "the shared program does not ask for the soname"
! needs_library app-static || fail "the static program asks for the shared library"
prints "ada likes tea" env LD_LIBRARY_PATH="$prefix/lib" ./app
prints "ada likes tea" ./app-static
[[ $("$prefix/bin/hashkv" get carts ada) == tea ]] || fail "the command cannot read the store"
echo "ok   pkg-config, shared and static, and the command"

mv "$prefix" "moved prefix"
cp -r "$root/tests/c/consumer" .
sample cmake >>consumer/CMakeLists.txt
cmake -S consumer -B built -DCMAKE_PREFIX_PATH="$scratch/moved prefix" >/dev/null
cmake --build built >/dev/null
needs_library built/app || fail "hashkv::hashkv is not the shared library"
! needs_library built/app-static || fail "hashkv::static is not the static library"
prints tea built/app
prints tea built/app-static
echo "ok   CMake from C++, after moving the prefix"
