"""Prepares an OpenAPI definition for fuzzing: one file, with requests that get past the parsers."""

import functools
from pathlib import Path
from typing import Any

import yaml

Json = Any

# The definitions call integers and ids plain strings, and a random string names nothing.
SMALL = {"type": "string", "pattern": "^[1-3]?[0-9]$"}
EDGES = {"enum": [str(2**bits - less) for bits in (8, 32, 59, 63, 64) for less in (0, 1)]}
ROOT = {"type": "string", "pattern": "^0x[0-9a-f]{64}$"}
NAMES = {"enum": ["head", "genesis", "finalized", "justified"]}
INTEGER = {"anyOf": [SMALL, EDGES]}
BY_PARAMETER = {
    "block_id": {"anyOf": [NAMES, SMALL, EDGES, ROOT]},
    "state_id": {"anyOf": [NAMES, SMALL, EDGES, ROOT]},
    "validator_id": INTEGER,
    "validator": INTEGER,
}
# A blob has 262,144 digits, which is more than the generator can make.
ALWAYS_EMPTY = ("blobs", "kzg_proofs")
# Notes for people. Some of the standard's examples do not fit their own schemas.
IGNORED = ("example", "examples")


@functools.cache
def load(file: Path) -> Json:
    """The parsed YAML file."""
    return yaml.load(file.read_text(), yaml.CSafeLoader)


def inline(node: Json, file: Path, in_request: bool = False) -> Json:
    """`node` of `file`, with every reference replaced by its target."""
    if isinstance(node, list):
        return [inline(item, file, in_request) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        path, _, pointer = node["$ref"].partition("#")
        if in_request and pointer.endswith("/Uint64"):
            return INTEGER
        file = (file.parent / path).resolve() if path else file
        target = load(file)
        for key in filter(None, pointer.split("/")):
            target = target[key]
        return inline(target, file, in_request)
    inlined = {
        str(key): inline(item, file, in_request or key in ("parameters", "requestBody"))
        for key, item in node.items()
        if key not in IGNORED
    }
    return narrow(inlined) if in_request else inlined


def narrow(node: dict[str, Json]) -> dict[str, Json]:
    """A part of a request, with the values that a node can know."""
    if node.get("in") == "path" and node["name"] in BY_PARAMETER:
        return node | {"schema": BY_PARAMETER[node["name"]]}
    return node | {name: {"type": "array", "maxItems": 0} for name in ALWAYS_EMPTY if name in node}


def ask_for_each_encoding(operation: Json) -> None:
    """Has requests name each media type of the answer, which Schemathesis does not do itself."""
    media_types = list(operation["responses"].get("200", {}).get("content", ()))
    if len(media_types) > 1:
        accept = {"name": "Accept", "in": "header", "schema": {"enum": media_types}}
        operation.setdefault("parameters", []).append(accept)


def prepare(file: Path) -> Json:
    """The definition in `file`, without references."""
    definition = load(file)
    paths = inline(definition["paths"], file)
    for item in paths.values():
        for operation in item.values():
            ask_for_each_encoding(operation)
    # The standard lists the codes of existing clients, and lets a new one pick its own.
    if version := paths.get("/eth/v2/node/version"):
        schema = version["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        client = schema["properties"]["data"]["properties"]["beacon_node"]
        client["properties"]["code"]["enum"].append("WB")
    # Of the blocks of eight forks, only Fulu's is parsed.
    if blocks := paths.get("/eth/v2/beacon/blocks"):
        body = blocks["post"]["requestBody"]["content"]["application/json"]
        body["schema"] = next(it for it in body["schema"]["anyOf"] if is_contents(it))
    return {"openapi": definition["openapi"], "info": definition["info"], "paths": paths}


def is_contents(schema: Json) -> bool:
    """Whether the schema is that of a block with its blobs. The latest fork's comes first."""
    return "signed_block" in schema.get("properties", {})
