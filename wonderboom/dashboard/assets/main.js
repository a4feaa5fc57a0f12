// Each panel refreshes on its own, so that a slow answer holds up only that one.

/** @import {Finality, Network} from "./api.js" */
import { ask, loadNetwork } from "./api.js";
import { showNode, showOperators } from "./health.js";
import { reason } from "./page.js";
import { showTimeline } from "./timeline.js";
import { showTree } from "./tree.js";
import { showValidator } from "./validator.js";

/** @type {Map<string, string>} */
const troubles = new Map();
/** @type {(ms: number) => Promise<void>} */
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @type {<T>(name: string, job: () => Promise<T>) => Promise<T | undefined>} */
async function attempt(name, job) {
  const result = await job().then(
    (result) => (troubles.delete(name), result),
    (error) => void troubles.set(name, `Cannot update the ${name}: ${reason(error)}`),
  );
  const [trouble] = troubles.values();
  Object.assign(document.getElementById("status") ?? {}, { textContent: trouble ?? "Live", className: trouble ? "bad" : "" });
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
const isDevnet = (await fetch("../devnet/operators")).ok;
const input = /** @type {HTMLInputElement} */ (document.getElementById("validator-id"));
const step = Math.max(network.slotMs / 12, 250);
/** @type {(lateMs: number) => number} */
const slotAt = (lateMs) => Math.max(Math.floor((Date.now() - lateMs - network.genesisMs) / network.slotMs), 0);
let [head, shown] = [0, ""];

repeat("slots", step, async () => {
  /** @type {Finality} */
  const finality = await ask("wonderboom/v1/finality");
  head = Number(finality.head.slot);
  // A slot counts as missed only once it is half over.
  await showTimeline(network, finality, Math.max(head, slotAt(network.slotMs / 2)));
});
repeat("tree", step, () => showTree(network, slotAt(0), isDevnet));
repeat("health", Math.max(network.slotMs / 2, 1000), isDevnet ? showOperators : showNode);
repeat("validator", 250, async () => {
  const [id, before] = [input.value.trim(), shown];
  shown = `${id} ${head}`;
  if (shown !== before) await showValidator(network, id, head);
});
