"""Reads rustdoc's JSON: which items a crate exports, and under which paths."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = Any


def kind_of(node: Json) -> tuple[str, Json]:
    """The tag and contents of one of rustdoc's enums."""
    if isinstance(node, str):
        return node, None
    [(tag, contents)] = node.items()
    return tag, contents


class Crate:
    """One library's documentation."""

    def __init__(self, file: Path) -> None:
        self.json = json.loads(file.read_text())
        root = self.item(self.json["root"])
        self.name: str = root["name"]
        self.exports = list(self._exports(root, self.name))

    def item(self, item_id: int) -> Json:
        """The item, or None if another crate defines it."""
        return self.json["index"].get(str(item_id))

    def definition(self, item_id: int) -> str:
        """Where the item is defined. The path may lead through private modules."""
        return "::".join(self.json["paths"][str(item_id)]["path"])

    def _exports(self, module: Json, prefix: str) -> Iterator[tuple[str, int]]:
        for item_id in module["inner"]["module"]["items"]:
            item = self.item(item_id)
            kind, inner = kind_of(item["inner"])
            if kind != "use":
                yield from self._export(f"{prefix}::{item['name']}", item_id)
            elif inner["is_glob"]:
                yield from self._exports(self.item(inner["id"]), prefix)
            else:
                yield from self._export(f"{prefix}::{inner['name']}", inner["id"])

    def _export(self, path: str, item_id: int) -> Iterator[tuple[str, int]]:
        yield path, item_id
        item = self.item(item_id)
        if item and "module" in item["inner"]:
            yield from self._exports(item, path)
