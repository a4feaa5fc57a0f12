// The latest slots: their status, finality lag, participation and bitmap bytes.

/** @import {Finality, Network} from "./api.js" */
import { ask } from "./api.js";
import { bar, count, fill, make, note, percent, table } from "./page.js";

/**
 * @typedef {Record<"slot" | "included_stake" | "active_stake" | "finalized_slot" | "vote_bytes", string>
 *   & Record<"block_root" | "proposer_index" | "graffiti", string | null>} Summary
 */

/** A node caches about this many states. For an older slot it would have to replay blocks. */
const SHOWN = 60;
const FETCHED_AT_ONCE = 12;

/** A slot from before the node's history has no summary. @type {Map<number, Summary | undefined>} */
const summaries = new Map();
/** The slots that may have changed since they were fetched. @type {Set<number>} */
const stale = new Set();
let lastHead = { root: "", finalized: 0 };
let lastDrawn = "";

/** @type {(it: Summary) => number} */
const lag = (it) => Number(it.slot) - Number(it.finalized_slot);
/** @type {(it: Summary) => number} */
const participation = (it) => Number(it.included_stake) / Math.max(Number(it.active_stake), 1);

/** @type {(hex: string) => string} */
function graffitiText(hex) {
  const bytes = Uint8Array.from(hex.slice(2).match(/../g) ?? [], (pair) => parseInt(pair, 16));
  return new TextDecoder().decode(bytes).replace(/\p{Cc}/gu, "");
}

/** @type {(network: Network, finality: Finality, latest: number) => Promise<void>} */
export async function showTimeline(network, finality, latest) {
  const slots = Array.from({ length: SHOWN }, (_, place) => Math.max(latest - SHOWN, 0) + 1 + place);
  if (finality.head.root !== lastHead.root) {
    const parent = summaries.get(Number(finality.head.slot) - 1)?.block_root;
    // If the head only advanced, refetch just the last few slots: without finality, all unfinalized ones are too many.
    const from = parent === lastHead.root ? Math.max(lastHead.finalized, latest - 4) : lastHead.finalized;
    slots.filter((slot) => slot > from).forEach((slot) => stale.add(slot));
    lastHead = { root: finality.head.root, finalized: Number(finality.finalized.slot) };
  }
  for (const slot of slots.filter((slot) => slot <= latest && (stale.has(slot) || !summaries.has(slot))).slice(-FETCHED_AT_ONCE)) {
    summaries.set(slot, await ask(`wonderboom/v1/slots/${slot}`).catch((error) => (error.cause === 404 ? undefined : Promise.reject(error))));
    stale.delete(slot);
  }
  for (const slot of [...summaries.keys(), ...stale].filter((slot) => slot < slots[0])) {
    summaries.delete(slot);
    stale.delete(slot);
  }
  const known = slots.flatMap((slot) => summaries.get(slot) ?? []);
  // Redrawing closes an open tooltip, so skip it if nothing has changed.
  const content = JSON.stringify([finality, latest, known]);
  if (content === lastDrawn) return;
  lastDrawn = content;

  /** @type {(it: Summary) => string} */
  const status = (it) => {
    if (!it.block_root) return "missed";
    return /** @type {const} */ (["finalized", "justified"]).find((name) => Number(it.slot) <= Number(finality[name].slot)) ?? "proposed";
  };
  /** @type {(title: string, className: string, value: (it: Summary) => number, format: (value: number) => string, least: number) => HTMLElement[]} */
  const chart = (title, className, value, format, least) => {
    const top = Math.max(least, ...known.map(value));
    const bars = slots.map((slot) => {
      const it = summaries.get(slot);
      return it ? bar(status(it), value(it) / top, `Slot ${slot}, ${status(it)}: ${format(value(it))}`) : make("div", "");
    });
    return [note(`${title}, up to ${format(top)}`), make("div", `bars ${className}`, ...bars)];
  };
  const label = (/** @type {number} */ slot) => {
    if (slot === network.forkSlot) return make("div", "fork", " fork");
    return make("div", "", slot % 8 === 0 ? String(slot) : "");
  };
  fill(
    "timeline",
    ...chart("Finality lag", "tall", lag, (slots) => `${slots} slots`, 4),
    make("div", "bars axis", ...slots.map(label)),
    ...chart("Participation", "", participation, percent, 1),
    ...chart("Bitmap bytes in the block", "", (it) => Number(it.vote_bytes), (bytes) => `${count(bytes)} B`, 16),
  );

  const blocks = known.filter((it) => it.block_root).slice(-5).reverse();
  const row = (/** @type {Summary} */ it) => [it.slot, status(it), it.proposer_index ?? "", graffitiText(it.graffiti ?? "")];
  fill("blocks", table(["Slot", "Status", "Proposer", "Graffiti"], blocks.map(row)));
  const figures = {
    Slot: count(latest),
    Finalized: count(finality.finalized.slot),
    "Finality lag": `${latest - Number(finality.finalized.slot)} slots`,
    Participation: blocks.length ? percent(participation(blocks[0])) : "–",
  };
  fill("figures", ...Object.entries(figures).map(([name, value]) => make("div", "", make("dt", "", name), make("dd", "", value))));
}
