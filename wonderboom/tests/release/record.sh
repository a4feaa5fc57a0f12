#!/usr/bin/env bash
# Runs a small network with a released binary, and keeps one operator's files and what its processes reported.
# Usage: record.sh BINARY ARCHIVE.tar.xz. It takes five minutes, and needs curl and jq.
set -euo pipefail
binary=$(realpath "$1")
out=$(realpath "$2")
work=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -r "$work"' EXIT
cd "$work"

keymanager=http://127.0.0.1:25062
own=devnet/operator-0
get() { curl --silent --show-error --fail --noproxy '*' "$@"; }
manifest() { jq -r "$1" devnet/devnet.json; }
beacon() { get "$(manifest '.operators[0].beacon_api')$1" "${@:2}"; }
with_token() { get -H "Authorization: Bearer $(cat "$own/$1/api-token.txt")" "${@:2}"; }
await() { until beacon /wonderboom/v1/finality | jq -e ".data.$1.slot | tonumber >= $2" >/dev/null; do sleep 1; done; }
stop() { kill "$1"; while kill -0 "$1" 2>/dev/null; do sleep 0.1; done; }

# The first operator's keys as keystores. One is held back, to come in through the Keymanager API.
"$binary" genesis --validators 16 --preset minimal --testnet-dir unused --keys-dir keys
mapfile -t keys < <(ls keys/validators)
mv "keys/validators/${keys[0]}" held
mv "keys/secrets/${keys[0]}" held/password

"$binary" devnet --datadir devnet --validators 32 --nodes 2 --preset minimal --slot-seconds 1 \
    --fork-epoch 5 --regions --offline 1/16 --json >slots.jsonl &
launcher=$!
until [ -e devnet/devnet.json ]; do sleep 0.1; done

stop "$(manifest '.operators[0].processes.validator_client.pid')"
"$binary" validator-client --testnet-dir devnet/testnet --datadir $own/validator_client \
    --validators-dir keys/validators --region 1.1 --http --http-port "${keymanager##*:}" \
    --beacon-nodes "$(manifest '.operators[0].beacon_api')" --gateway "$(manifest '.operators[0].gateway_api')" \
    --gateway-token-file $own/gateway/api-token.txt 2>client.log &
client=$!
await head 4
jq -n --rawfile keystore held/voting-keystore.json --rawfile password held/password \
    '{keystores: [$keystore], passwords: [$password]}' |
    with_token validator_client $keymanager/eth/v1/keystores --json @- >/dev/null

# An exit, and then a stretch in which half of the stake neither votes nor proposes.
await finalized 50
with_token validator_client -X POST "$keymanager/eth/v1/validator/${keys[1]}/voluntary_exit" | jq .data |
    beacon /eth/v1/beacon/pool/voluntary_exits --json @-
await finalized 70
other=$(manifest '.operators[1].processes.validator_client.pid')
kill -STOP "$other"
await head 125
kill -CONT "$other"
await finalized 150
with_token validator_client -X DELETE $keymanager/eth/v1/keystores --json "{\"pubkeys\": [\"${keys[2]}\"]}" >/dev/null

# By now the database has a second state. Without this client's votes, finality stops where it is.
await finalized 264
with_token validator_client $keymanager/eth/v1/keystores | jq '[.data[].validating_pubkey] | sort' >keys.json
stop "$client"
stop "$other"
sleep 3
beacon /wonderboom/v1/finality | jq .data >finality.json
for slot in $(seq 0 "$(jq -r .head.slot finality.json)"); do
    beacon "/eth/v1/beacon/headers/$slot" 2>/dev/null || true
done | jq -s 'map(.data | {slot: .header.message.slot, root, state_root: .header.message.state_root})' >blocks.json
with_token gateway "$(manifest '.operators[0].gateway_api')/wonderboom/v1/gateway/status" | jq .data.peer_id >gateway.json
beacon /eth/v1/node/identity | jq .data.peer_id >node.json
kill -INT "$launcher"
wait "$launcher" || true

mkdir kept
cp -a devnet/testnet $own/* keys kept
"$binary" slashing-protection export history.json --testnet-dir devnet/testnet --datadir $own/validator_client
jq -n '{finality: input, blocks: input, keys: input, history: input, gateway_peer_id: input, node_peer_id: input}' \
    finality.json blocks.json keys.json history.json gateway.json node.json >kept/reported.json
find kept \( -name '*.log' -o -name lock \) -delete
tar -C kept --sort=name --owner=0 --group=0 --numeric-owner --mtime=@0 -c . | xz -9e >"$out"
jq -sc '{slots: length, missed: map(select(.block_root == null)) | length, longest_lag: map(.slot - .finalized_slot) | max}' slots.jsonl
