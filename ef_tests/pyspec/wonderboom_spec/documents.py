"""Turns the specification's Markdown into Python. As a program, prints that Python for linters."""

import ast
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[3] / "spec" / "wonderboom"
NAMES = (
    "bitmaps",
    "beacon-chain",
    "fork",
    "fork-choice",
    "aggregation-tree",
    "validator",
    "p2p-interface",
)
# Documents that apply on top of the fork, each with the configuration key that turns it on.
FEATURES = {"regions": "WONDERBOOM_REGIONS"}
PRESETS = ("mainnet", "minimal")
# What the documents use that Fulu does not import.
IMPORTS = """\
from itertools import accumulate
from random import Random
from eth_consensus_specs.utils.ssz.ssz_typing import Uint16, Uint128, Union
from wonderboom_spec.ed25519 import ed25519_verify
"""


def document_path(name: str) -> Path:
    return FOLDER / f"{name}.md"


def table_rows(name: str, heading: str) -> Iterator[list[str]]:
    """The code cells of each table row under `heading`."""
    is_inside = False
    for line in document_path(name).read_text().splitlines():
        if line.startswith("#"):
            is_inside = line.lstrip("# ") == heading
        elif is_inside and line.startswith("| `"):
            yield re.findall(r"\| `([^`]+)` (?=\|)", line)


def constants(name: str) -> str:
    return "".join(f"{row[0]} = {row[1]}\n" for row in table_rows(name, "Constants"))


def config_defaults(name: str, preset: str) -> dict[str, str]:
    """The Python expression of each configuration value."""
    column = 1 + PRESETS.index(preset)
    return {row[0]: row[column] for row in table_rows(name, "Configuration")}


def python_blocks(name: str) -> str:
    """The document with all else blanked, so that tracebacks give its own line numbers."""
    lines = []
    is_inside = False
    for line in document_path(name).read_text().splitlines():
        is_inside = is_inside and line != "```"
        lines.append(line if is_inside else "")
        is_inside = is_inside or line == "```python"
    return "\n".join(lines) + "\n"


def _definitions(source: str) -> set[str]:
    nodes = ast.parse(source).body
    return {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}


def standalone_source() -> str:
    """All documents as one module, which imports the names that it takes from Fulu."""
    body = "from types import SimpleNamespace\n" + IMPORTS
    body += "".join(constants(name) + python_blocks(name) for name in NAMES)
    for name in FEATURES:
        # A linter would take a replacement for an accidental second definition.
        replaced = sorted(_definitions(body) & _definitions(python_blocks(name)))
        body += "base = SimpleNamespace(**globals())\n" + "".join(f"del {n}\n" for n in replaced)
        body += constants(name) + python_blocks(name)
    used = {node.id for node in ast.walk(ast.parse(body)) if isinstance(node, ast.Name)}
    defined = _definitions(body)
    fulu = "eth_consensus_specs.fulu.minimal"
    inherited = sorted((used - defined) & set(vars(import_module(fulu))))
    header = "".join(f"from {fulu} import {name}\n" for name in inherited)
    return f"import {fulu} as fulu\n{header}" + re.sub(r"\n{4,}", "\n\n\n", body)


if __name__ == "__main__":
    print(standalone_source(), end="")
