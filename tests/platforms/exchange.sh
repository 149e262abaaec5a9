#!/usr/bin/env bash
# usage: exchange.sh NATIVE_COMMAND EMULATED_COMMAND
# Each architecture can read, change and share a store that the other has written.
source tests/c/common.sh
programs=("$root/$1" "$root/$2")
native() { "${programs[0]}" "$@"; }
emulated() { "$HASHKV_TEST_EMULATOR" "${programs[1]}" "$@"; }

# rows FIRST LAST
rows() {
    echo key,value
    seq "$1" "$2" | sed 's/.*/key &,the value of key &/'
}

# holds COMMAND STORE LAST
holds() {
    "$1" verify "$2" >/dev/null || fail "$1 finds $2 damaged"
    "$1" dump "$2" -f csv | sort | cmp - <(rows 1 "$3" | sort) || fail "$1 finds other rows in $2"
    prints "the value of key $3" "$1" get "$2" "key $3"
}

# Use enough keys that readers map the hash tables from the checkpoint.
keys=200000
seq 400000 >blob
for pair in "native emulated" "emulated native"; do
    read -r first second <<<"$pair"
    rows 1 $keys | $first load "$first" -o segment_size=1MiB 2>/dev/null >&2
    [[ -f $first/hashkv.index ]] || fail "$first wrote no checkpoint"
    holds "$second" "$first" $keys
    rows $((keys - 999)) $((keys + 1000)) | $second load "$first" 2>/dev/null >&2
    $second compact "$first" >/dev/null
    holds "$first" "$first" $((keys + 1000))

    $first put blobs "$first" <blob
    $second get blobs "$first" | cmp - blob
    echo "ok   from $first to $second, and back"
done

native put shared "key 1" "the value of key 1"
rows 2 50000 | emulated load shared -o shared=true 2>/dev/null >&2 &
rows 50001 100000 | native load shared -o shared=true 2>/dev/null >&2
wait $!
holds native shared 100000
echo "ok   both as shared writers"
