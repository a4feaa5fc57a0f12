#!/usr/bin/env bash
# Packs a built binary with its manual, shell completions and systemd units: archive.sh BINARY OUT_DIR
set -euo pipefail
binary=$(realpath "$1")
out=$(realpath -m "$2")
cd "$(dirname "$0")/.."

name=$("$binary" --version | tr ' ' -)-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$out" "$stage/$name"/{bin,completions,systemd}
cp "$binary" "$stage/$name/bin"
# The manual, and what it links to.
cp -r --parents README.md CONTRIBUTING.md SECURITY.md LICENSE docs spec/README.md spec/wonderboom \
    ef_tests/README.md ef_tests/spec_names.md beacon_node_ext/beacon_node/openapi.yaml wonderboom/tests/tools/genesis.json "$stage/$name"
cp packaging/*.service "$stage/$name/systemd"
"$binary" completions bash > "$stage/$name/completions/wonderboom"
"$binary" completions fish > "$stage/$name/completions/wonderboom.fish"
"$binary" completions zsh > "$stage/$name/completions/_wonderboom"
tar --owner=0 --group=0 -czf "$out/$name.tar.gz" -C "$stage" "$name"
echo "$out/$name.tar.gz"
