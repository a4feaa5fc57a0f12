// Drives a beacon node with Lodestar's API client: node lodestar.js URL before, or URL after FULU_SLOT
// LODESTAR_PRESET must name the network's preset.
import assert from "node:assert/strict";
import { getClient, WireFormat } from "@lodestar/api";
import { chainConfigFromJson, createChainForkConfig } from "@lodestar/config";
import { config as defaults } from "@lodestar/config/default";
import { ssz } from "@lodestar/types";
import { toHex } from "@lodestar/utils";

const [baseUrl, phase] = process.argv.slice(2);
const spec = (await getClient({ baseUrl }, { config: defaults }).config.getSpec()).value();
const api = getClient({ baseUrl }, { config: createChainForkConfig(chainConfigFromJson(spec)) });
const value = async (call) => (await call).value();
const formats = [WireFormat.json, WireFormat.ssz].map((responseWireFormat) => ({ responseWireFormat }));

// Lodestar decodes a Fulu block and its state, in both formats, and computes their roots itself.
async function checkRoots(slot) {
  const { root } = await value(api.beacon.getBlockRoot({ blockId: slot }));
  for (const format of formats) {
    const { message } = await value(api.beacon.getBlockV2({ blockId: slot }, format));
    assert.equal(toHex(ssz.fulu.BeaconBlock.hashTreeRoot(message)), toHex(root));
    const state = await value(api.debug.getStateV2({ stateId: slot }, format));
    assert.equal(toHex(ssz.fulu.BeaconState.hashTreeRoot(state)), toHex(message.stateRoot));
  }
}

async function checkValidatorsAndFinality() {
  const { header, root } = await value(api.beacon.getBlockHeader({ blockId: "head" }));
  assert.equal(toHex(ssz.phase0.BeaconBlockHeader.hashTreeRoot(header.message)), toHex(root));
  const stateId = header.message.slot;
  const validators = await value(api.beacon.getStateValidators({ stateId, statuses: ["active_ongoing"] }));
  assert.ok(validators.length > 200);
  const { index, balance, validator } = validators[5];
  assert.equal((await value(api.beacon.getStateValidator({ stateId, validatorId: toHex(validator.pubkey) }))).index, index);
  for (const format of formats) {
    const balances = await value(api.beacon.getStateValidatorBalances({ stateId, validatorIds: [index] }, format));
    assert.deepEqual(balances, [{ index, balance }]);
  }
  const { finalized } = await value(api.beacon.getStateFinalityCheckpoints({ stateId }));
  return { slot: stateId, finalized };
}

async function checkDuties(slot) {
  const epoch = Math.floor(slot / Number(spec.SLOTS_PER_EPOCH));
  const committees = await value(api.beacon.getEpochCommittees({ stateId: slot, epoch }));
  const [duty] = await value(api.validator.getAttesterDuties({ epoch, indices: [7] }));
  const committee = committees.find((it) => it.slot === duty.slot && it.index === duty.committeeIndex);
  assert.equal(committee.validators[duty.validatorCommitteeIndex], 7);

  const { message } = await value(api.beacon.getBlockV2({ blockId: slot }));
  const proposers = await value(api.validator.getProposerDuties({ epoch }));
  assert.equal(proposers.find((it) => it.slot === slot).validatorIndex, message.proposerIndex);
  const { validators } = await value(api.beacon.getEpochSyncCommittees({ stateId: slot }));
  const [seats] = await value(api.validator.getSyncCommitteeDuties({ epoch, indices: [validators[3]] }));
  assert.ok(seats.validatorSyncCommitteeIndices.includes(3));
}

async function checkProduction() {
  const randaoReveal = Uint8Array.from({ length: 96 }, (_, place) => (place === 0 ? 0xc0 : 0));
  for (const format of formats) {
    // Early in a slot, the next one is safe to ask for. Its own proposer's block may come first.
    for (let attempts = 1; ; attempts++) {
      const { headSlot } = await value(api.node.getSyncingStatus());
      const request = { slot: headSlot + 1, randaoReveal, graffiti: "lodestar", skipRandaoVerification: true };
      const answer = await api.validator.produceBlockV3(request, format);
      if (answer.ok || attempts === 5) {
        const { block, blobs } = answer.value();
        assert.deepEqual([block.slot, blobs, answer.meta().version], [request.slot, [], "fulu"]);
        break;
      }
    }
  }
}

const { slot, finalized } = await checkValidatorsAndFinality();
if (phase === "before") {
  await checkDuties(slot);
  await checkProduction();
  await Promise.all([0, slot].map(checkRoots));
} else {
  const forkEpoch = Number(spec.WONDERBOOM_FORK_EPOCH);
  assert.ok(finalized.epoch >= forkEpoch);
  const final = await value(api.beacon.getBlockHeader({ blockId: "finalized" }));
  assert.ok(final.header.message.slot >= finalized.epoch * Number(spec.SLOTS_PER_EPOCH));
  await checkRoots(Number(process.argv[4]));
}
