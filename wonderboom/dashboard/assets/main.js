// Each panel refreshes on its own, so that a slow answer holds up only that one.

/** @import {Finality, Network} from "./api.js" */
import { ask, loadNetwork } from "./api.js";
import { showNode, showOperators } from "./health.js";
import { reason } from "./page.js";
import { showTimeline } from "./timeline.js";
import { showTree } from "./tree.js";
import { showValidator } from "./validator.js";

/** @type {Map<string, string>} */
const failures = new Map();
/** @type {(ms: number) => Promise<void>} */
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @type {<T>(name: string, job: () => Promise<T>) => Promise<T | undefined>} */
async function attempt(name, job) {
  const result = await job().then(
    (result) => {
      failures.delete(name);
      return result;
    },
    (error) => void failures.set(name, `Cannot update the ${name}: ${reason(error)}`),
  );
  const [failure] = failures.values();
  Object.assign(document.getElementById("status") ?? {}, { textContent: failure ?? "Live", className: failure ? "bad" : "" });
  return result;
}

/** @type {(name: string, ms: number, job: () => Promise<void>) => Promise<void>} */
async function repeat(name, ms, job) {
  for (;;) {
    if (!document.hidden) await attempt(name, job);
    await pause(ms);
  }
}

/** @returns {Promise<Network>} */
async function connect() {
  return (await attempt("page", loadNetwork)) ?? pause(1000).then(connect);
}

const network = await connect();
const input = /** @type {HTMLInputElement} */ (document.getElementById("validator-id"));
const step = Math.max(network.slotMs / 12, 250);
let head = 0;
let now = 0;
let beganAt = 0;
let shown = "";

repeat("slots", step, async () => {
  /** The slot is the node's, since the browser's clock may be wrong. @type {Record<"head_slot" | "sync_distance", string>} */
  const { head_slot, sync_distance } = await ask("eth/v1/node/syncing");
  const slot = Number(head_slot) + Number(sync_distance);
  if (slot !== now) {
    now = slot;
    beganAt = performance.now();
  }
  /** @type {Finality} */
  const finality = await ask("wonderboom/v1/finality");
  head = Number(finality.head.slot);
  // A slot counts as missed only once it is half over.
  await showTimeline(network, finality, Math.max(head, performance.now() - beganAt > network.slotMs / 2 ? now : now - 1));
});
repeat("tree", step, () => showTree(network, now));
repeat("health", Math.max(network.slotMs / 2, 1000), network.isDevnet ? showOperators : showNode);
repeat("validator", 250, async () => {
  const id = input.value.trim();
  const slot = head;
  if (shown !== `${id} ${slot}`) await showValidator(network, id, slot);
  shown = `${id} ${slot}`;
});
