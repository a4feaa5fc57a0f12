"""Speeds up the parts of the pinned libraries in which the specification spends its time."""

from functools import cache
from typing import Any

from eth_consensus_specs.utils import bls
from remerkleable.complex import Container, List
from remerkleable.tree import NavigationError, Node, PairNode


def _descend(node: Node, generalized_index: int) -> Node:
    try:
        for bit in bin(generalized_index)[3:]:
            node = node.right if bit == "1" else node.left
    except AttributeError:
        raise NavigationError from None
    return node


def install() -> None:
    # Every aggregate would decompress and check the same public keys again.
    bls._valid_pubkey_point = cache(bls._valid_pubkey_point)
    # A validator is 41 levels down its list, and the library makes several calls for each level.
    PairNode.getter = _descend
    # Every access to a field or an element would work out the layout of its type again.
    for kind, names in (
        (Container, ("fields", "item_elem_cls", "tree_depth", "is_fixed_byte_length")),
        (List, ("tree_depth", "contents_depth")),
    ):
        for name in names:
            cached: Any = cache(getattr(kind, name).__func__)
            setattr(kind, name, classmethod(cached))
