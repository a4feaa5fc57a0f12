// Runs a node's Fulu blocks through Lodestar's state transition: node replay.js TESTNET_DIR BEACON_API LAST_SLOT
import assert from "node:assert/strict";
import { PubkeyIndexMap } from "@chainsafe/pubkey-index-map";
import { createCachedBeaconState, DataAvailabilityStatus, ExecutionPayloadStatus, stateTransition } from "@lodestar/state-transition";
import { ssz } from "@lodestar/types";
import { toHex } from "@lodestar/utils";
import { getData, openTestnet } from "./network.js";

const CHECK_EVERYTHING = {
  verifyProposer: true,
  verifySignatures: true,
  verifyStateRoot: true,
  executionPayloadStatus: ExecutionPayloadStatus.valid,
  dataAvailabilityStatus: DataAvailabilityStatus.Available,
};

const [testnetDir, api, lastSlot] = process.argv.slice(2);
const { genesis, config } = openTestnet(testnetDir);
/** @type {import("@lodestar/state-transition").CachedBeaconStateAllForks} */
let state = createCachedBeaconState(genesis, { config, pubkey2index: new PubkeyIndexMap(), index2pubkey: [] });

for (let slot = 1; slot <= Number(lastSlot); slot++) {
  const json = await getData(`${api}/eth/v2/beacon/blocks/${slot}`);
  if (json === null) continue;
  const block = ssz.fulu.SignedBeaconBlock.fromJson(json);
  if (slot === Number(lastSlot)) {
    // Shows that the checks are on.
    const forged = { ...block, signature: block.message.body.randaoReveal };
    assert.throws(() => stateTransition(state, forged, CHECK_EVERYTHING), /signature/i);
  }
  state = stateTransition(state, block, CHECK_EVERYTHING);
}

const slashed = state.validators.getAllReadonlyValues().flatMap((validator, index) => (validator.slashed ? [index] : []));
console.log(JSON.stringify({ state_root: toHex(state.hashTreeRoot()), finalized_epoch: state.finalizedCheckpoint.epoch, slashed }));
