#!/usr/bin/env bash
# usage: run.sh FOLDER_OF_PROGRAMS SOURCE...
# Runs examples and tests, each in an empty folder. A program must print what follows "// Output:"
# in its source and nothing else, which also shows that the library prints nothing.
source tests/c/common.sh
programs=$root/$1
shift

for source in "$@"; do
    case $source in
    # One is too big for Valgrind, and the other replaces malloc itself.
    */killed.c | */allocations.c) runner=(env) ;;
    *) runner=("${valgrind[@]}") ;;
    esac
    mkdir run
    (cd run && "${runner[@]}" ${HASHKV_TEST_EMULATOR:-} "$programs/${source%.c}" store) >printed 2>&1 ||
        fail "$source"$'\n'"$(cat printed)"
    sed '1,\|^// Output:$|d; s|^// ||' "$root/$source" | diff -u - printed || fail "$source"
    rm -r run
    echo "ok   $source"
done
