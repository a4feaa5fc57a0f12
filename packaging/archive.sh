#!/usr/bin/env bash
# Packs a built binary with its manual, shell completions and systemd units: archive.sh BINARY OUT_DIR
set -euo pipefail
binary=$(realpath "$1")
out=$(realpath -m "$2")
cd "$(dirname "$0")/.."

name=$("$binary" --version | tr ' ' -)-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$out" "$stage/$name"/{completions,systemd}
cp -r "$binary" README.md LICENSE docs "$stage/$name"
cp packaging/*.service "$stage/$name/systemd"
for shell in bash fish zsh; do
    "$binary" completions $shell > "$stage/$name/completions/wonderboom.$shell"
done
tar -czf "$out/$name.tar.gz" -C "$stage" "$name"
echo "$out/$name.tar.gz"
