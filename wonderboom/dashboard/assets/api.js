// Requests to the page's own server. As in the Beacon API, integers come as strings.

/**
 * @typedef {{slot: string, root: string}} Checkpoint
 * @typedef {{head: Checkpoint, justified: Checkpoint, finalized: Checkpoint}} Finality
 * @typedef {{isDevnet: boolean, slotMs: number, slotsPerEpoch: number, forkSlot: number, window: number}} Network
 */

const TIMEOUT_MS = 30_000;

/**
 * The `data` of an answer. If there is none, throws the server's own message with the status as its cause.
 * @template T
 * @param {string} path
 * @param {unknown} [body] makes it a POST
 * @returns {Promise<T>}
 */
export async function ask(path, body) {
  const post = body ? { method: "POST", body: JSON.stringify(body), headers: { "content-type": "application/json" } } : {};
  const response = await fetch(`../${path}`, { ...post, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.ok) return (await response.json()).data;
  const { message } = await response.json().catch(() => ({ message: response.statusText }));
  throw new Error(message, { cause: response.status });
}

/** @returns {Promise<Network>} */
export async function loadNetwork() {
  /** @type {Record<string, string>} */
  const spec = await ask("eth/v1/config/spec");
  const slotsPerEpoch = Number(spec.SLOTS_PER_EPOCH);
  return {
    isDevnet: (await fetch("../devnet/reports/0")).ok,
    slotMs: Number(spec.SLOT_DURATION_MS),
    slotsPerEpoch,
    forkSlot: Number(spec.WONDERBOOM_FORK_EPOCH) * slotsPerEpoch,
    window: Number(spec.WONDERBOOM_WINDOW),
  };
}
