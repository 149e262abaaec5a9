#!/usr/bin/env bash
# The last commit works as a crate: it installs from a git URL, and it packages.
source tests/c/common.sh
export CARGO_TARGET_DIR=$root/target/packaging

git clone --quiet "$root" clone
cargo install --quiet --locked --debug --git "file://$scratch/clone" --root installed hashkv
installed/bin/hashkv put carts ada tea
prints tea installed/bin/hashkv get carts ada
echo "ok   cargo install --git"

(cd clone && cargo package --quiet --locked --package hashkv)
echo "ok   cargo package"
