// Requests to the page's own server. As in the Beacon API, integers come as strings.

/**
 * @typedef {{slot: string, root: string}} Checkpoint
 * @typedef {{head: Checkpoint, justified: Checkpoint, finalized: Checkpoint}} Finality
 * @typedef {{genesisMs: number, slotMs: number, slotsPerEpoch: number, forkSlot: number, window: number}} Network
 */

const TIMEOUT_MS = 30_000;

/**
 * The `data` of an answer. Throws the server's own message if there is none.
 * @template T
 * @param {string} path
 * @param {unknown} [body] makes it a POST
 * @returns {Promise<T>}
 */
export async function ask(path, body) {
  const post = body ? { method: "POST", body: JSON.stringify(body), headers: { "content-type": "application/json" } } : {};
  const response = await fetch(`../${path}`, { ...post, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  return answer.data;
}

/** @returns {Promise<Network>} */
export async function loadNetwork() {
  /** @type {Record<string, string>[]} */
  const [genesis, spec] = [await ask("eth/v1/beacon/genesis"), await ask("eth/v1/config/spec")];
  const slotsPerEpoch = Number(spec.SLOTS_PER_EPOCH);
  return {
    genesisMs: Number(genesis.genesis_time) * 1000,
    slotMs: Number(spec.SLOT_DURATION_MS),
    slotsPerEpoch,
    forkSlot: Number(spec.WONDERBOOM_FORK_EPOCH) * slotsPerEpoch,
    window: Number(spec.WONDERBOOM_WINDOW),
  };
}
