// Loads a config.yaml as Lodestar does, and compares the result with what a node runs on: node config.js TESTNET_DIR BEACON_API
import assert from "node:assert/strict";
import { chainConfigToJson } from "@lodestar/config";
import { getData, openTestnet, readConfigFile } from "./network.js";

const [testnetDir, api] = process.argv.slice(2);
const { config } = openTestnet(testnetDir);
const ours = await getData(`${api}/eth/v1/config/spec`);
const written = readConfigFile(testnetDir);

/** Hex may be in either case. @param {unknown} value */
const normalize = (value) => JSON.stringify(value).toLowerCase();

// A key that the file lacks has Lodestar's default here, which must be ours too.
const shared = Object.entries(chainConfigToJson(config)).filter(([key]) => key in ours);
const differences = shared.filter(([key, value]) => normalize(value) !== normalize(ours[key]));
assert.deepEqual(
  differences.map(([key, lodestar]) => ({ key, lodestar, ours: ours[key], written: written[key] })),
  [],
);
console.log(JSON.stringify(Object.fromEntries(shared)));
