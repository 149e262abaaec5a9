#!/usr/bin/env bash
# Installs hashkv, and builds programs against it from outside the checkout.
source tests/c/common.sh
unset LD_LIBRARY_PATH

needs_library() {
    [[ $(readelf --dynamic "$1") == *"[libhashkv.so.1]"* ]]
}

prefix=$scratch/prefix
make -s -C "$root" install COMMAND_FEATURES= DESTDIR="$scratch/stage" PREFIX="$prefix" >/dev/null
[[ ! -e $prefix ]] || fail "make install wrote outside DESTDIR"
mv "stage$prefix" "$prefix"
has_licences "$prefix/share/doc/hashkv"
grep -q "^ExecStart=\"$prefix/bin/hashkv\" replicate" "$prefix/lib/systemd/system/hashkv-replicate@.service" ||
    fail "the systemd unit does not start the installed command"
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

grep -q 'hashkv\\-restore' "$prefix/share/man/man1/hashkv.1" || fail "the manual page does not list the commands"
grep -q 'no\\-header' "$prefix/share/man/man1/hashkv-load.1" || fail "the manual page of load lacks its flags"
bash -c 'source "$1" && complete -p hashkv' - "$prefix/share/bash-completion/completions/hashkv" >/dev/null
[[ -s $prefix/share/zsh/site-functions/_hashkv && -s $prefix/share/fish/vendor_completions.d/hashkv.fish ]] ||
    fail "the completions for zsh or fish are missing"
echo "ok   manual pages and completions"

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
