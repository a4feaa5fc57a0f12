// A peer with the libp2p stack of Lodestar's beacon node, which tries a Fulu node: node peer.js TESTNET_DIR BEACON_API
import "./node-20.js";
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ENR } from "@chainsafe/enr";
import { GossipSub, gossipsub } from "@chainsafe/libp2p-gossipsub";
import { noise } from "@chainsafe/libp2p-noise";
import { generateKeyPair } from "@libp2p/crypto/keys";
import { identify } from "@libp2p/identify";
import { mplex } from "@libp2p/mplex";
import { tcp } from "@libp2p/tcp";
import { computeAnchorCheckpoint } from "@lodestar/state-transition";
import { ssz } from "@lodestar/types";
import { intToBytes, toHex } from "@lodestar/utils";
import { createLibp2p } from "libp2p";
import { compress, uncompress } from "snappyjs";
import { getData, openTestnet } from "./network.js";
import { request, serve } from "./req-resp.js";

/** Lodestar's token buckets: how many requests each holds, and the milliseconds in which it refills. It bans a peer that overdraws one. */
const QUOTAS = { "status/2": [5, 15_000], "ping/1": [2, 10_000], "metadata/3": [2, 5_000] };
/** Long enough to pass each quota's period twice. */
const STAY_MS = 30_000;
/** How long gossipsub stays out of a mesh after it has unsubscribed, with some slack. */
const UNSUBSCRIBE_BACKOFF_MS = 12_000;
const TIMEOUT_MS = 90_000;
const MESSAGE_DOMAIN_VALID_SNAPPY = Uint8Array.of(1, 0, 0, 0);
const TOPICS = {
  beacon_block: ssz.fulu.SignedBeaconBlock,
  beacon_aggregate_and_proof: ssz.electra.SignedAggregateAndProof,
  beacon_attestation_0: ssz.electra.SingleAttestation,
  sync_committee_0: ssz.altair.SyncCommitteeMessage,
  sync_committee_contribution_and_proof: ssz.altair.SignedContributionAndProof,
};

const [testnetDir, api] = process.argv.slice(2);
const { genesis, config } = openTestnet(testnetDir);
const forkDigest = config.forkBoundary2ForkDigest(config.getForkBoundaryAtEpoch(0));
const genesisRoot = computeAnchorCheckpoint(config, genesis).checkpoint.root;
const ownStatus = ssz.fulu.Status.serialize({ ...ssz.fulu.Status.defaultValue(), forkDigest, headRoot: genesisRoot });
const ownMetadata = ssz.fulu.Metadata.serialize({ ...ssz.fulu.Metadata.defaultValue(), custodyGroupCount: config.CUSTODY_REQUIREMENT });
const ownSequence = ssz.phase0.Ping.serialize(0n);

/** @param {string} name */
const topicOf = (name) => `/eth2/${toHex(forkDigest).slice(2)}/${name}/ssz_snappy`;
/** @param {number} slot */
const rootAt = async (slot) => (await getData(`${api}/eth/v1/beacon/blocks/${slot}/root`))?.root;
/** @param {Uint8Array} bytes */
const decodeBlock = (bytes) => ssz.fulu.SignedBeaconBlock.deserialize(bytes).message;
/** @param {Uint8Array} bytes */
const rootOf = (bytes) => ssz.fulu.BeaconBlock.hashTreeRoot(decodeBlock(bytes));

/** @param {import("@libp2p/interface").Message} message */
function messageId({ topic, data }) {
  const preimage = Buffer.concat([MESSAGE_DOMAIN_VALID_SNAPPY, intToBytes(topic.length, 8), Buffer.from(topic), data]);
  return createHash("sha256").update(preimage).digest().subarray(0, 20);
}

const node = await createLibp2p({
  privateKey: await generateKeyPair("secp256k1"),
  transports: [tcp()],
  connectionEncrypters: [noise()],
  streamMuxers: [mplex()],
  connectionMonitor: { enabled: false },
  services: {
    identify: identify({ runOnConnectionOpen: false }),
    pubsub: gossipsub({
      globalSignaturePolicy: "StrictNoSign",
      msgIdFn: messageId,
      dataTransform: { inboundTransform: (_, data) => uncompress(data), outboundTransform: (_, data) => compress(data) },
    }),
  },
});

/** When the node sent each kind of request. @type {Record<keyof QUOTAS, number[]>} */
const asked = { "status/2": [], "ping/1": [], "metadata/3": [] };
/** What came on each topic. @type {Map<string, Uint8Array[]>} */
const gossip = new Map(Object.keys(TOPICS).map((name) => [name, []]));

/**
 * @param {keyof QUOTAS} method
 * @param {Uint8Array} answer
 */
function serveWithinQuota(method, answer) {
  const [count, period] = QUOTAS[method];
  let fullAt = 0;
  return serve(node, method, () => {
    const now = Date.now();
    asked[method].push(now);
    fullAt = Math.max(fullAt, now) + period / count;
    assert.ok(fullAt <= now + period, `Lodestar would ban for ${method} at ${asked[method]}`);
    return answer;
  });
}

function subscribe() {
  for (const [name, type] of Object.entries(TOPICS)) {
    const topic = topicOf(name);
    node.services.pubsub.subscribe(topic);
    node.services.pubsub.addEventListener("message", ({ detail }) => {
      if (detail.topic !== topic) return;
      type.deserialize(detail.data);
      gossip.get(name)?.push(detail.data);
    });
  }
}

async function exchangeStatus() {
  const [bytes] = await request(connection, "status/2", ownStatus);
  const status = ssz.fulu.Status.deserialize(bytes);
  assert.equal(toHex(status.forkDigest), toHex(forkDigest));
  assert.equal(toHex(status.headRoot), await rootAt(status.headSlot));
  assert.equal(status.earliestAvailableSlot, 0);
  return status;
}

async function checkMetadata() {
  const [pong] = await request(connection, "ping/1", ownSequence);
  const [bytes] = await request(connection, "metadata/3", null);
  const { seqNumber, custodyGroupCount } = ssz.fulu.Metadata.deserialize(bytes);
  assert.equal(ssz.phase0.Ping.deserialize(pong), seqNumber);
  assert.ok(custodyGroupCount >= config.CUSTODY_REQUIREMENT && custodyGroupCount <= config.NUMBER_OF_CUSTODY_GROUPS);
  // Big-endian without leading zeros, so one byte.
  assert.deepEqual([...(enr.kvs.get("cgc") ?? [])], [custodyGroupCount]);
  const forkId = ssz.phase0.ENRForkID.deserialize(enr.kvs.get("eth2") ?? assert.fail("the ENR has no eth2"));
  assert.equal(toHex(forkId.forkDigest), toHex(forkDigest));
}

/**
 * Downloads the chain as Lodestar's range sync does, which asks for the data columns of each range too.
 * @param {import("@lodestar/types").fulu.Status} status
 */
async function downloadChain({ headSlot, headRoot }) {
  const range = { startSlot: 1, count: headSlot };
  const [blocks, columns] = await Promise.all([
    request(connection, "beacon_blocks_by_range/2", ssz.phase0.BeaconBlocksByRangeRequest.serialize({ ...range, step: 1 }), forkDigest),
    request(connection, "data_column_sidecars_by_range/1", ssz.fulu.DataColumnSidecarsByRangeRequest.serialize({ ...range, columns: [0, 1] }), forkDigest),
  ]);
  assert.deepEqual(columns, []);
  const parents = blocks.map((block) => decodeBlock(block).parentRoot);
  assert.deepEqual([...parents, headRoot].map(toHex), [genesisRoot, ...blocks.map(rootOf)].map(toHex));
  assert.deepEqual(await request(connection, "beacon_blocks_by_root/2", headRoot, forkDigest), blocks.slice(-1));
  return blocks.length;
}

/** Leaves a subnet and comes back, as an aggregator does. The node must take us into its mesh again. */
async function returnToSubnet() {
  const { pubsub } = node.services;
  assert.ok(pubsub instanceof GossipSub);
  const topic = topicOf("beacon_attestation_1");
  const joinMesh = async () => {
    pubsub.subscribe(topic);
    const start = Date.now();
    // A refused GRAFT leaves the node in our mesh until its PRUNE has come, so count only a lasting place.
    for (let checks = 0; checks < 20; checks = pubsub.getMeshPeers(topic).length === 1 ? checks + 1 : 0) {
      assert.ok(Date.now() < start + 30_000, "the node keeps us out of its mesh");
      await sleep(100);
    }
  };
  await joinMesh();
  pubsub.unsubscribe(topic);
  await sleep(UNSUBSCRIBE_BACKOFF_MS);
  await joinMesh();
}

/** Waits until every topic has had a message, and the node has asked for our status and pinged. */
async function stay() {
  const start = Date.now();
  for (;;) {
    assert.deepEqual([connection.status, duplicate.status], ["open", "open"]);
    const missing = [...gossip, ...Object.entries(asked)].filter(([name, seen]) => seen.length === 0 && name !== "metadata/3");
    if (missing.length === 0 && Date.now() > start + STAY_MS) return;
    assert.ok(Date.now() < start + TIMEOUT_MS, `nothing came for ${missing.map(([name]) => name)}`);
    await sleep(100);
  }
}

await serveWithinQuota("status/2", ownStatus);
await serveWithinQuota("ping/1", ownSequence);
await serveWithinQuota("metadata/3", ownMetadata);
await serve(node, "goodbye/1", (reason) => assert.fail(`the node said goodbye, for reason ${ssz.phase0.Goodbye.deserialize(reason)}`));
subscribe();

const enr = ENR.decodeTxt((await getData(`${api}/eth/v1/node/identity`)).enr);
const address = (await enr.getFullMultiaddr("tcp")) ?? assert.fail("the ENR has no TCP address");
const connection = await node.dial(address);
// Two nodes that discover each other often dial at once, and Lodestar keeps both connections.
const duplicate = await node.dial(address, { force: true });
const status = await exchangeStatus();
// Gossipsub learns of a peer's protocols from identify, which Lodestar too runs after Status.
const { agentVersion } = await node.services.identify.identify(connection);
await checkMetadata();
const downloaded = await downloadChain(status);
await Promise.all([stay(), returnToSubnet()]);
assert.ok((await exchangeStatus()).headSlot > status.headSlot);
assert.equal((await getData(`${api}/eth/v1/node/peers/${node.peerId}`)).state, "connected");

const gossiped = (gossip.get("beacon_block") ?? []).map((block) => ({ slot: decodeBlock(block).slot, root: toHex(rootOf(block)) }));
// The process ends without closing its streams, since a request under way would fail.
process.stdout.write(JSON.stringify({ multiplexer: connection.multiplexer, agent: agentVersion, downloaded, gossiped }), () => process.exit());
