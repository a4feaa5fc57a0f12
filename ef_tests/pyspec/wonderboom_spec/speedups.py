"""Speeds up the parts of the pinned libraries in which the specification spends its time.

Each is a cache of a pure function, or the same steps in fewer calls. None changes a result.
"""

import gc
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from eth_consensus_specs.utils import bls
from remerkleable.basic import uint
from remerkleable.complex import ComplexView, Container, List
from remerkleable.core import ViewMeta
from remerkleable.tree import NavigationError, Node, PairNode

# A replacement for one of a library's functions.
Patch = Callable[..., Any]


@lru_cache(maxsize=1 << 16)
def _path(generalized_index: int) -> tuple[bool, ...]:
    return tuple(bit == "1" for bit in bin(generalized_index)[3:])


def _descend(node: Node, generalized_index: int) -> Node:
    try:
        for is_right in _path(generalized_index):
            node = node.right if is_right else node.left
    except AttributeError:
        raise NavigationError from None
    return node


def _by_type(is_instance: Patch) -> Patch:
    answers: dict[object, bool] = {}

    def remembered(protocol: type, value: object) -> bool:
        # The library asks this of classes too.
        key = protocol, type(value), value if isinstance(value, type) else None
        if key not in answers:
            answers[key] = is_instance(protocol, value)
        return answers[key]

    return remembered


def _view(kind: type, node: Node, hook: Patch | None = None) -> object:
    view: object = object.__new__(kind)
    object.__setattr__(view, "_backing", node)
    object.__setattr__(view, "_hook", hook)
    return view


@cache
def _integer_fields(kind: type[Container]) -> dict[str, tuple[type[uint], int, int]]:
    """Each one's type, length and generalized index."""
    return {
        name: (field, field.type_byte_length(), kind.chunk_to_gindex(place))
        for place, (name, field) in enumerate(kind.fields().items())
        if issubclass(field, uint)
    }


def _integers_directly(get_field: Patch) -> Patch:
    def get(container: Container, name: str) -> object:
        if layout := _integer_fields(container.__class__).get(name):
            kind, length, index = layout
            chunk = container._backing.getter(index).merkle_root()
            return int.__new__(kind, int.from_bytes(chunk[:length], "little"))
        return get_field(container, name)

    return get


def _in_range_directly(name: str) -> Patch:
    """Whatever the library would refuse, or does not compute as integers, is left to it."""
    plain, checked = getattr(int, name), getattr(uint, name)

    def operate(left: uint, right: object) -> object:
        limit = left._max_val
        if type(right) is int or getattr(right, "_max_val", None) == limit:
            result = plain(left, right)
            if 0 <= result <= limit:
                return int.__new__(type(left), result)
        return checked(left, right)

    return operate


def install() -> None:
    _patch_libraries()
    # A block is checked when made and when applied.
    bls.Verify, bls.Sign = cache(bls.Verify), cache(bls.Sign)
    verify = cache(bls.FastAggregateVerify)
    bls.FastAggregateVerify = lambda pubkeys, *signed: verify(tuple(pubkeys), *signed)


def pytest_configure() -> None:
    """For the official generator. It turns BLS on and off, so its verdicts cannot be cached."""
    _patch_libraries()


def _patch_libraries() -> None:
    # Keys recur in every aggregate.
    bls._valid_pubkey_point = cache(bls._valid_pubkey_point)
    bls._hash_to_G2 = cache(bls._hash_to_G2)
    # Trees make many objects and few cycles.
    gc.set_threshold(200_000)
    # A validator is 41 levels down its list, and the library makes several calls for each level.
    PairNode.getter = _descend
    # Every write to a list of integers would compare all the attributes of a protocol.
    ViewMeta.__instancecheck__ = _by_type(ViewMeta.__instancecheck__)
    ComplexView.view_from_backing = classmethod(_view)
    Container.__getattr__ = _integers_directly(Container.__getattr__)
    for name in ("__add__", "__sub__", "__mul__", "__floordiv__", "__mod__"):
        setattr(uint, name, _in_range_directly(name))
    # Every access to a field or an element would work out the layout of its type again.
    for kind, names in (
        (
            Container,
            ("fields", "item_elem_cls", "tree_depth", "is_fixed_byte_length", "default_node"),
        ),
        (List, ("tree_depth", "contents_depth", "default_node")),
    ):
        for name in names:
            cached: Any = cache(getattr(kind, name).__func__)
            setattr(kind, name, classmethod(cached))
