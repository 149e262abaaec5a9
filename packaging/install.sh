#!/usr/bin/env bash
# usage: install.sh VERSION PREFIX LIBDIR DESTDIR
# The work of `make install`, from what Cargo has left in target/release, or in BUILT. EMULATOR runs the command, if
# that is for another processor. It needs no more than macOS has: bash 3.2, and none of GNU's options.
set -euo pipefail

absolute() {
    local path=${1/#\~\//$HOME/} result='' part parts
    [[ $path == /* ]] || path=$PWD/$path
    IFS=/ read -ra parts <<<"$path"
    for part in "${parts[@]}"; do
        case $part in
        '' | .) ;;
        ..) result=${result%/*} ;;
        *) result+=/$part ;;
        esac
    done
    echo "${result:-/}"
}

# relative FROM TO: the way from one absolute path to another.
relative() {
    local from=${1%/} to=${2%/}/ way=''
    while [[ $to != "$from"/* ]]; do
        from=${from%/*} way+=../
    done
    way+=${to#"$from"/}
    way=${way%/}
    echo "${way:-.}"
}

# put MODE FOLDER FILE...
put() {
    (umask 022 && mkdir -p "$2")
    install -m "$1" "${@:3}" "$2"
}

version=$1
prefix=$(absolute "${2:-/}")
libdir=$(absolute "$3")
destdir=$4
abi_version=$(sed -n 's/^#define HASHKV_ABI_VERSION //p' include/hashkv.h)
built=${BUILT:-target/release}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Cargo's archive exports all of Rust's runtime, which would clash with another Rust library in the
# same program. So keep what the C functions need, in one object where only they are global.
#
# The soname is set here and not by Cargo: a program linked in target/release would ask for a
# libhashkv.so.N that Cargo does not make.
# shellcheck disable=SC2086
if [[ $(uname) == Darwin ]]; then
    link_name=libhashkv.dylib
    abi_name=libhashkv.$abi_version.dylib
    real_name=libhashkv.$abi_version.${version#*.}.dylib
    soname=@rpath/$abi_name
    system_libs=(-liconv)
    # shellcheck disable=SC2016
    run_path=' -Wl,-rpath,${libdir}'

    sed 's/^/_/' packaging/symbols.txt >"$work/exports"
    # shellcheck disable=SC2046
    ${CC:-cc} -r -nostdlib $(sed 's/^/-Wl,-u,/' "$work/exports") -Wl,-exported_symbols_list,"$work/exports" \
        "$built/libhashkv.a" -o "$work/hashkv.o"
    "${AR:-ar}" crs "$work/libhashkv.a" "$work/hashkv.o"
    ${CC:-cc} -dynamiclib -Wl,-install_name,"$soname",-dead_strip ${LDFLAGS:-} \
        "$work/hashkv.o" "${system_libs[@]}" -o "$work/$real_name"
else
    link_name=libhashkv.so
    abi_name=$link_name.$abi_version
    real_name=$abi_name.${version#*.}
    soname=$abi_name
    system_libs=(-lpthread -ldl -lm)
    run_path=

    sed 's/^/--require-defined=/' packaging/symbols.txt >"$work/roots"
    "${LD:-ld}" --relocatable --gc-sections --force-group-allocation "@$work/roots" \
        "$built/libhashkv.a" -o "$work/hashkv.o"
    # The dropped code leaves references behind that would fail a link. Rust's names stay, for profilers.
    "${OBJCOPY:-objcopy}" --keep-global-symbols=packaging/symbols.txt \
        --strip-unneeded --wildcard --keep-symbol='_ZN*' --keep-symbol='_R*' \
        --remove-section=.llvmbc --remove-section=.llvmcmd "$work/hashkv.o"
    "${AR:-ar}" crsD "$work/libhashkv.a" "$work/hashkv.o"
    ${CC:-cc} -shared -Wl,-soname,"$soname" -Wl,-z,defs,-z,relro,-z,now,-z,noexecstack ${LDFLAGS:-} \
        "$work/hashkv.o" "${system_libs[@]}" -o "$work/$real_name"
fi

# pkg-config splits its flags at spaces that are not escaped.
escaped_prefix=${prefix// /\\ }
for template in packaging/*.in; do
    text=$(<"$template")
    text=${text//@VERSION@/"$version"}
    text=${text//@ABI_NAME@/"$abi_name"}
    text=${text//@SONAME@/"$soname"}
    text=${text//@RUN_PATH@/"$run_path"}
    text=${text//@PREFIX@/"$escaped_prefix"}
    text=${text//@COMMAND@/"$prefix/bin/hashkv"}
    text=${text//@PREFIX_TO_LIBDIR@/"$(relative "$prefix" "$libdir")"}
    text=${text//@LIBDIR_TO_PREFIX@/"$(relative "$libdir" "$prefix")"}
    text=${text//@SYSTEM_LIBS@/"${system_libs[*]}"}
    printf '%s\n' "$text" >"$work/$(basename "$template" .in)"
done

hashkv() { ${EMULATOR:-} "$built/hashkv" "$@"; }
hashkv manual-pages "$work"
hashkv completions bash >"$work/hashkv"
hashkv completions fish >"$work/hashkv.fish"
hashkv completions zsh >"$work/_hashkv"

share=$destdir$prefix/share
put 755 "$destdir$prefix/bin" "$built/hashkv"
put 644 "$share/doc/hashkv" LICENSE-*
put 644 "$share/man/man1" "$work"/*.1
put 644 "$share/bash-completion/completions" "$work/hashkv"
put 644 "$share/fish/vendor_completions.d" "$work/hashkv.fish"
put 644 "$share/zsh/site-functions" "$work/_hashkv"
put 644 "$destdir$prefix/lib/systemd/system" "$work"/*.service
put 644 "$destdir$prefix/include" include/hashkv.h
put 755 "$destdir$libdir" "$work/$real_name"
put 644 "$destdir$libdir" "$work/libhashkv.a"
put 644 "$destdir$libdir/pkgconfig" "$work/hashkv.pc"
put 644 "$destdir$libdir/cmake/hashkv" "$work"/*.cmake
ln -sf "$real_name" "$destdir$libdir/$abi_name"
ln -sf "$abi_name" "$destdir$libdir/$link_name"
echo "installed hashkv $version in $destdir$prefix"
