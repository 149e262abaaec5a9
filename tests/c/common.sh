# Helpers for the test scripts. A script starts at the root of the checkout, and this file moves it to an empty folder.
set -euo pipefail

root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

valgrind=(valgrind --quiet --error-exitcode=9 --leak-check=full --fair-sched=yes)
# Valgrind runs neither on macOS nor under an emulator.
[[ $(uname) == Linux && -z ${HASHKV_TEST_EMULATOR:-} ]] || valgrind=(env)

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# prints TEXT COMMAND...
prints() {
    local output
    output=$("${@:2}") || fail "${*:2}"
    [[ $output == "$1" ]] || fail "${*:2} printed \"$output\", not \"$1\""
}

# sample LANGUAGE [PAGE]: the first block of that language, by default in docs/c.md.
sample() {
    awk -v fence='```'"$1" '$0 == fence { on = 1; next } on && $0 == "```" { exit } on' \
        "$root/${2:-docs/c.md}"
}

# has_licences FOLDER: it holds our licences, and the notices of the code of others.
has_licences() {
    local name
    for name in LICENSE-APACHE LICENSE-MIT LICENSE-THIRD-PARTY; do
        cmp "$root/$name" "$1/$name" || fail "$1 lacks the current $name"
    done
}

# exports NM_ARGUMENT...: the library defines exactly the symbols that we have promised.
exports() {
    nm --defined-only --extern-only "$@" | awk 'NF == 3 { print $3 }' | LC_ALL=C sort |
        diff -u "$root/packaging/symbols.txt" - || fail "$* and packaging/symbols.txt differ"
}

# lacks_command LIBRARY: unlike the program, it has no code of the command or of its dependencies.
lacks_command() {
    # Only at the start of a name: the compiler merges identical functions under the name of any one.
    local names='^[0-9a-f]+ . <?(hashkv::cli|clap_builder|encoding_rs|indicatif|tempfile)::'
    [[ $(nm --demangle "$root/target/release/hashkv" | grep -cE "$names") != 0 ]] ||
        fail "the names to look for are out of date"
    ! nm --demangle --defined-only "$1" | grep -E "$names" || fail "$1 carries the command"
}
