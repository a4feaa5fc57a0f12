// One validator: its seats, its inclusions in the reward window, and its rewards.

/** @import {Network} from "./api.js" */
import { ask } from "./api.js";
import { bar, count, fill, make, note, reason, table } from "./page.js";

/**
 * @typedef {{slot: string, included: boolean, matching: boolean}} Inclusion
 * @typedef {{settled: boolean, slots: Inclusion[], lost_windows: unknown[]}} Windows
 * @typedef {{leaf_group: string | null, seats: Record<"level" | "committee" | "seat", string>[]}} Seats
 */

const MAX_SEATS_SHOWN = 12;
/** Answers for epochs whose rewards are paid. They never change, and the node replays blocks for each. @type {Map<string, unknown>} */
const settled = new Map();

/** @type {(index: string, epoch: number) => Promise<Windows>} */
async function windowsOf(index, epoch) {
  const path = `wonderboom/v1/validators/${index}/windows/${epoch}`;
  const windows = /** @type {Windows} */ (settled.get(path) ?? (await ask(path)));
  if (windows.settled) settled.set(path, windows);
  return windows;
}

/** @type {(index: string, epoch: number) => Promise<string>} */
async function rewardOf(index, epoch) {
  const key = `${index}/${epoch}`;
  if (!settled.has(key)) {
    /** @type {{total_rewards: Record<string, string>[]}} */
    const { total_rewards } = await ask(`eth/v1/beacon/rewards/attestations/${epoch}`, [index]);
    settled.set(key, ["source", "target", "head", "inactivity"].reduce((sum, part) => sum + Number(total_rewards[0][part]), 0));
  }
  return `${count(Number(settled.get(key)))} Gwei for epoch ${epoch}`;
}

/** @type {(network: Network, index: string, head: number) => Promise<HTMLElement[]>} */
async function describeVotes(network, index, head) {
  const first = Math.max(head - network.window, network.forkSlot, 1);
  /** @type {Inclusion[]} */
  const slots = [];
  for (let epoch = Math.floor(first / network.slotsPerEpoch); epoch * network.slotsPerEpoch < head; epoch++) {
    slots.push(...(await windowsOf(index, epoch)).slots.filter(({ slot }) => Number(slot) >= first && Number(slot) < head));
  }
  const bars = slots.map(({ slot, included, matching }) => {
    const [className, text] = matching ? ["finalized", "included"] : included ? ["proposed", "included, for another head"] : ["missed", "not included"];
    return bar(className, 1, `Slot ${slot}: ${text}`);
  });
  /** @type {Seats} */
  const { leaf_group, seats } = await ask(`wonderboom/v1/validators/${index}/seats/${head}`);
  const listed = seats.slice(0, MAX_SEATS_SHOWN).map((it) => `level ${it.level} committee ${it.committee}`);
  return [
    note(`Included in ${slots.filter((it) => it.included).length} of the last ${slots.length} slots; the window is ${network.window}`),
    make("div", "bars", ...bars, ...Array.from({ length: network.window - bars.length }, () => make("div", ""))),
    note(`In slot ${head}: leaf group ${leaf_group ?? "none"}; ${seats.length} seats${seats.length ? ": " : ""}${listed.join(", ")}${seats.length > listed.length ? "…" : ""}`),
  ];
}

/** @type {(network: Network, id: string, head: number) => Promise<void>} */
export async function showValidator(network, id, head) {
  try {
    if (!/^(\d+|0x[0-9a-f]{96})$/i.test(id)) throw new Error("Give an index or a public key.", { cause: 400 });
    /** @type {Record<"index" | "balance" | "status", string>} */
    const { index, balance, status } = await ask(`eth/v1/beacon/states/head/validators/${id.toLowerCase()}`);
    const votes = head > network.forkSlot ? await describeVotes(network, index, head) : [];
    // A fixed window can keep an epoch open for longer.
    let epoch = Math.floor(head / network.slotsPerEpoch) - 2;
    while (epoch * network.slotsPerEpoch >= network.forkSlot && !(await windowsOf(index, epoch)).settled) epoch--;
    const reward = epoch < 0 ? "none settled yet" : await rewardOf(index, epoch).catch(reason);
    fill("validator", table(["Index", "Status", "Balance", "Vote rewards"], [[index, status, `${(Number(balance) / 1e9).toFixed(6)} ETH`, reward]]), ...votes);
  } catch (error) {
    fill("validator", make("p", "bad", reason(error)));
    if (![400, 404].includes(Number(/** @type {Error} */ (error).cause))) throw error;
  }
  [...settled.keys()].slice(0, -200).forEach((key) => settled.delete(key));
}
