// Checks recorded exchanges against an OpenAPI definition: node schemas.js OPENAPI_FILE < EXCHANGES
// Each exchange is {method, path, status, body}. Prints the routes that none of them was for.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import Ajv from "ajv/dist/2020.js";
import { parse } from "yaml";

const files = new Map();
function load(file) {
  if (!files.has(file)) files.set(file, parse(readFileSync(file, "utf8"), { uniqueKeys: false, maxAliasCount: -1 }));
  return files.get(file);
}

function follow(node, file) {
  if (!node?.$ref) return [node, file];
  const [path, pointer = ""] = node.$ref.split("#");
  const target = path ? resolve(dirname(file), path) : file;
  return follow(pointer.split("/").filter(Boolean).reduce((parent, key) => parent[key], load(target)), target);
}

// The definitions fix the lengths of some vectors at mainnet's, and the tests run the minimal preset.
const isMainnetSize = ([key, value]) => key === "minItems" && value >= 64;

function inline(start, from) {
  const [node, file] = follow(start, from);
  if (Array.isArray(node)) return node.map((item) => inline(item, file));
  if (node === null || typeof node !== "object") return node;
  return Object.fromEntries(Object.entries(node).filter((entry) => !isMainnetSize(entry)).map(([key, item]) => [key, inline(item, file)]));
}

const root = resolve(process.argv[2]);
const routes = Object.entries(load(root).paths).flatMap(([template, item]) => {
  const [operations, file] = follow(item, root);
  const pattern = new RegExp(`^${template.replace(/{[^}]+}/g, "[^/]+")}$`);
  return ["get", "post", "delete"].filter((method) => operations[method]).map((method) => ({ method, template, pattern, file, ...operations[method] }));
});
const ajv = new Ajv({ strict: false, validateFormats: false, validateSchema: false, code: { optimize: false } });
const [unused, faults] = [new Set(routes), []];
for (const { method, path, status, body } of JSON.parse(readFileSync(0, "utf8"))) {
  const route = routes.find((it) => it.method === method && it.pattern.test(path.split("?")[0]));
  assert.ok(route, `${method} ${path} is not in the definition`);
  unused.delete(route);
  assert.ok(route.responses[status], `${method} ${path} may not answer ${status}`);
  const [response, file] = follow(route.responses[status], route.file);
  const schema = response.content?.["application/json"]?.schema;
  const check = schema && ajv.compile(inline(schema, file));
  if (check && !check(body)) faults.push(`${method} ${path}: ${ajv.errorsText(check.errors.slice(-8))}`);
}
assert.deepEqual(faults, []);
console.log([...unused].map(({ method, template }) => `${method} ${template}`).join("\n"));
