#!/usr/bin/env bash
# The library, the header and the list of symbols agree, and no status code has changed its number.
source tests/c/common.sh
header=$root/include/hashkv.h

exports --dynamic "$root/target/release/libhashkv.so"
lacks_command "$root/target/release/libhashkv.so"

grep -v '^ *//' "$header" | grep -oP '\bhashkv_\w+(?=\()' | LC_ALL=C sort |
    diff -u "$root/packaging/symbols.txt" - || fail "the header and packaging/symbols.txt differ"

promised=(OK NOT_FOUND BUFFER_TOO_SMALL INVALID_ARGUMENT INVALID_OPTION TOO_LARGE NO_STORE
    NOT_A_STORE UNSUPPORTED_FORMAT LOCKED READ_ONLY CLOSED CONFLICT CORRUPTION DISK_FULL IO
    OUT_OF_MEMORY NOT_A_NUMBER CANCELLED UNSUPPORTED_FILE_SYSTEM NEEDS_REOPEN INTERNAL CHANGES_LOST
    WRONG_KEY)
for code in "${!promised[@]}"; do
    grep -qx "#define HASHKV_${promised[code]} $code" "$header" ||
        fail "HASHKV_${promised[code]} is no longer $code"
done

warnings=(-Wall -Wextra -Wpedantic -Werror -fsyntax-only)
cc -std=c99 -Wstrict-prototypes "${warnings[@]}" -x c "$header"
c++ -std=c++11 "${warnings[@]}" -x c++ "$header"
echo "ok   $(wc -l <"$root/packaging/symbols.txt") symbols, as C99 and as C++"
