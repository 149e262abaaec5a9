#!/usr/bin/env bash
# usage: demo.sh PROGRAM
# The demo gives the same result for every encoding and line ending, and reports a file that it cannot read.
source tests/c/common.sh
program=$root/$1

demo() {
    rm -rf store
    "$program" store "$@"
}

# refuses WORDS ARGUMENT...
refuses() {
    ! demo "${@:2}" 2>message || fail "the demo took ${*:2}"
    grep -qF "$1" message || fail "expected \"$1\" in: $(cat message)"
    [[ ! -e store ]] || fail "a store was made for ${*:2}"
}

printf 'café\ntwo\nthree\nfour\n' >clean
expected=$("${valgrind[@]}" "$program" store clean)
for line in 'line:1 = café' 'line:2 = two (edited)' 'line:3 is absent' '4 of 4 lines'; do
    [[ $expected == *"$line"* ]] || fail "expected \"$line\" in: $expected"
done

printf '\xEF\xBB\xBFcafé\r\n\r\ntwo \r\n \t\r\nthree\rfour' >untidy
prints "$expected" demo untidy
for encoding in UTF-16LE UTF-16BE UTF-32LE; do
    iconv -f UTF-8 -t $encoding untidy >marked
    prints "$expected" demo marked
done
for encoding in CP1252 UTF-16LE; do
    iconv -f UTF-8 -t $encoding clean >unmarked
    refuses "line 1 of unmarked is not UTF-8" unmarked
    prints "$expected" demo unmarked $encoding
done

: >empty
refuses "no text" empty
refuses "No such file" missing
refuses "Is a directory" .
refuses "unknown encoding" clean KLINGON
echo "ok   the demo"
