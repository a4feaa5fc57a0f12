// Each operator of a devnet, or else only the node that serves the page.

import { ask } from "./api.js";
import { count, fill, make, percent, table } from "./page.js";

/**
 * @typedef {{first: string, end: string, attack: string | null, head_slot: string | null,
 *   gateway_links: string | null, included: string | null}} Operator
 */

/** @type {(isGood: boolean, text: string) => HTMLElement} */
const statusLabel = (isGood, text) => make("span", isGood ? "" : "bad", text);

export async function showOperators() {
  /** @type {Operator[]} */
  const operators = await ask("devnet/operators");
  const rows = operators.map(({ first, end, attack, head_slot, gateway_links, included }, number) => {
    const share = Number(included) / (Number(end) - Number(first));
    return [
      attack ? `${number} (${attack})` : String(number),
      `${first}..${end}`,
      statusLabel(head_slot !== null, head_slot === null ? "down" : `slot ${head_slot}`),
      statusLabel(gateway_links !== null, gateway_links === null ? "down" : `${gateway_links} links`),
      included === null ? "–" : statusLabel(share > 0.5, percent(share)),
    ];
  });
  fill("health", table(["Operator", "Validators", "Beacon node", "Gateway", "Votes in"], rows));
}

/** Shows no peer's identity, since the page may be public. */
export async function showNode() {
  /** @type {Record<string, string | boolean>} */
  const sync = await ask("eth/v1/node/syncing");
  /** @type {Record<string, string>} */
  const peers = await ask("eth/v1/node/peer_count");
  const execution = sync.el_offline ? "offline" : sync.is_optimistic ? "catching up" : "in step";
  const row = [statusLabel(!sync.is_syncing, sync.is_syncing ? "syncing" : "synced"), statusLabel(execution === "in step", execution), count(String(peers.connected))];
  fill("health", table(["This node", "Execution layer", "Peers"], [row]));
}
