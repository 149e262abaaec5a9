#!/usr/bin/env bash
# usage: unpack.sh COMMIT FOLDER
# Extracts a release from git. The folder is created atomically.
set -euo pipefail
commit=$1
folder=$2

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "\`make compat\` needs the released commit ${commit:0:7}, and git finds none here." \
        "In a shallow clone, run \`git fetch --unshallow\`; in place of an unpacked archive, use a clone." >&2
    exit 1
fi
rm -rf "$folder.part"
mkdir -p "$folder.part"
git archive "$commit" | tar -x -C "$folder.part"
mv "$folder.part" "$folder"
