#!/usr/bin/env bash
# usage: install.sh VERSION PREFIX LIBDIR DESTDIR
# The work of `make install`, from what Cargo has left in target/release.
set -euo pipefail

absolute() { realpath --canonicalize-missing --no-symlinks "${@:2}" -- "${1/#\~\//$HOME/}"; }

version=$1
prefix=$(absolute "${2:-/}")
libdir=$(absolute "$3")
destdir=$4
abi_version=$(sed -n 's/^#define HASHKV_ABI_VERSION //p' include/hashkv.h)
soname=libhashkv.so.$abi_version
real_name=$soname.${version#*.}
system_libs=(-lpthread -ldl -lm)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Cargo's archive exports all of Rust's runtime, which would clash with another Rust library in the
# same program. So keep what the C functions need, in one object where only they are global.
sed 's/^/--require-defined=/' packaging/symbols.txt >"$work/roots"
"${LD:-ld}" --relocatable --gc-sections --force-group-allocation "@$work/roots" \
    target/release/libhashkv.a -o "$work/hashkv.o"
# The dropped code leaves references behind that would fail a link. Rust's names stay, for profilers.
"${OBJCOPY:-objcopy}" --keep-global-symbols=packaging/symbols.txt \
    --strip-unneeded --wildcard --keep-symbol='_ZN*' --keep-symbol='_R*' \
    --remove-section=.llvmbc --remove-section=.llvmcmd "$work/hashkv.o"
"${AR:-ar}" crsD "$work/libhashkv.a" "$work/hashkv.o"

# The soname is set here and not by Cargo: a program linked in target/release would ask for a
# libhashkv.so.N that Cargo does not make.
# shellcheck disable=SC2086
${CC:-cc} -shared -Wl,-soname,"$soname" -Wl,-z,defs,-z,relro,-z,now,-z,noexecstack ${LDFLAGS:-} \
    "$work/hashkv.o" "${system_libs[@]}" -o "$work/$real_name"

# pkg-config splits its flags at spaces that are not escaped.
escaped_prefix=${prefix// /\\ }
for template in packaging/*.in; do
    text=$(<"$template")
    text=${text//@VERSION@/"$version"}
    text=${text//@ABI_VERSION@/"$abi_version"}
    text=${text//@PREFIX@/"$escaped_prefix"}
    text=${text//@PREFIX_TO_LIBDIR@/"$(absolute "$libdir" --relative-to="$prefix")"}
    text=${text//@LIBDIR_TO_PREFIX@/"$(absolute "$prefix" --relative-to="$libdir")"}
    text=${text//@SYSTEM_LIBS@/"${system_libs[*]}"}
    printf '%s\n' "$text" >"$work/$(basename "$template" .in)"
done

target/release/hashkv manual-pages "$work"
for shell in bash fish zsh; do
    target/release/hashkv completions "$shell" >"$work/$shell"
done

share=$destdir$prefix/share
install -D -m 755 -t "$destdir$prefix/bin" target/release/hashkv
install -D -m 644 -t "$share/man/man1" "$work"/*.1
install -D -m 644 "$work/bash" "$share/bash-completion/completions/hashkv"
install -D -m 644 "$work/fish" "$share/fish/vendor_completions.d/hashkv.fish"
install -D -m 644 "$work/zsh" "$share/zsh/site-functions/_hashkv"
install -D -m 644 -t "$destdir$prefix/include" include/hashkv.h
install -D -m 755 -t "$destdir$libdir" "$work/$real_name"
install -D -m 644 -t "$destdir$libdir" "$work/libhashkv.a"
install -D -m 644 -t "$destdir$libdir/pkgconfig" "$work/hashkv.pc"
install -D -m 644 -t "$destdir$libdir/cmake/hashkv" "$work"/*.cmake
ln -sf "$real_name" "$destdir$libdir/$soname"
ln -sf "$soname" "$destdir$libdir/libhashkv.so"
echo "installed hashkv $version in $destdir$prefix"
