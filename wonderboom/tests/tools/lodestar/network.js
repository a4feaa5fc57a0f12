// A running network as Lodestar's libraries see it. LODESTAR_PRESET must name its preset.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { chainConfigFromJson, createBeaconConfig } from "@lodestar/config";
import { ssz } from "@lodestar/types";
import { parse } from "yaml";

/**
 * Every scalar stays a string, as in Lodestar's own loader: YAML's typing would make a number of a fork version.
 * @param {string} testnetDir
 * @returns {Record<string, unknown>}
 */
export function readConfigFile(testnetDir) {
  return parse(readFileSync(join(testnetDir, "config.yaml"), "utf8"), { schema: "failsafe" });
}

/** @param {string} testnetDir */
export function openTestnet(testnetDir) {
  const genesis = ssz.fulu.BeaconState.deserializeToViewDU(readFileSync(join(testnetDir, "genesis.ssz")));
  const config = createBeaconConfig(chainConfigFromJson(readConfigFile(testnetDir)), genesis.genesisValidatorsRoot);
  return { genesis, config };
}

/**
 * The `data` of a Beacon API answer, or null if there is no such thing.
 * @param {string} url
 * @returns {Promise<any>}
 */
export async function getData(url) {
  const response = await fetch(url);
  if (response.status === 404) return null;
  assert.equal(response.status, 200, url);
  return /** @type {{data: unknown}} */ (await response.json()).data;
}
