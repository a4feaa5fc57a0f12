"""Speeds up the parts of the pinned libraries in which the specification spends its time.

Each patch is a cache of a pure function, or the same steps in fewer calls. `WONDERBOOM_SPEEDUPS=0`
turns them all off, and tests/test_speedups.py checks that the vectors are the same either way.
"""

import gc
import inspect
import os
from collections.abc import Callable
from functools import cache, lru_cache, partial
from types import FunctionType, ModuleType
from typing import Any

from eth_consensus_specs.utils import bls
from py_arkworks_bls12381 import G1Point, Scalar
from remerkleable.basic import uint, uint64
from remerkleable.complex import ComplexView, Container, List, Vector
from remerkleable.core import BackedView, ViewMeta
from remerkleable.progressive import ProgressiveContainer
from remerkleable.subtree import SubtreeView
from remerkleable.tree import NavigationError, Node, PairNode

# One of a library's functions, or its replacement.
Function = Callable[..., Any]

SWITCH = "WONDERBOOM_SPEEDUPS"
IS_ENABLED = os.environ.get(SWITCH) != "0"
# The base types of the SSZ values that cannot change, so that callers can share them.
IMMUTABLE = (int, bytes)


def patch(owner: object, name: str, improve: Callable[[Function], Function]) -> None:
    """Replaces a function, method or class method with what `improve` makes of it."""
    original = inspect.getattr_static(owner, name)
    if isinstance(original, classmethod):
        setattr(owner, name, classmethod(improve(original.__func__)))
    else:
        setattr(owner, name, improve(original))


def patch_libraries() -> None:
    """Call this once, before any container is defined."""
    if not IS_ENABLED:
        return
    # Merkle trees make many objects and few reference cycles.
    gc.set_threshold(200_000)
    # The same keys and messages recur in many aggregates.
    patch(bls, "_valid_pubkey_point", cache)
    patch(bls, "_hash_to_G2", cache)
    # A validator is 41 levels down its list, and the library makes several calls for each level.
    patch(PairNode, "getter", lambda _: _descend)
    patch(PairNode, "setter", _setter_in_one_loop)
    # Without this, every write to a list of integers compares all the attributes of a protocol.
    patch(ViewMeta, "__instancecheck__", _cached_by_type)
    patch(ComplexView, "view_from_backing", lambda _: _view)
    patch(List, "length", lambda _: _length)
    patch(List, "get", _cached_elements)
    patch(Vector, "get", _cached_elements)
    patch(Container, "__init_subclass__", _with_cached_fields)
    for name in ("add", "radd", "sub", "rsub", "mul", "floordiv", "mod"):
        patch(uint, f"__{name}__", partial(_direct_arithmetic, getattr(int, f"__{name}__")))
    # Without these, every access to a field or an element works out the layout of its type again.
    for name in ("fields", "item_elem_cls", "tree_depth", "is_fixed_byte_length", "default_node"):
        patch(Container, name, cache)
    for name in ("tree_depth", "default_node"):
        patch(List, name, cache)


def patch_signatures() -> None:
    """This is not for the official generator, which turns BLS on and off between cases."""
    if not IS_ENABLED:
        return
    patch(bls, "SkToPk", lambda _: _public_key_from_table)
    # A block is verified when it is made, and again when it is applied.
    patch(bls, "Verify", cache)
    patch(bls, "Sign", cache)
    patch(bls, "FastAggregateVerify", _cached_by_keys)


def patch_fulu(fulu: ModuleType, preset: str) -> None:
    """Shares costly pure functions among the copies of Fulu that have the same preset."""
    if not IS_ENABLED:
        return
    shuffle = _shuffle_of_plain_integers(fulu)
    patch(fulu, "compute_shuffled_permutation", lambda _: _shared(preset, shuffle))
    patch(fulu, "integer_squareroot", partial(_shared, preset))


_shared_functions: dict[tuple[str, str], Function] = {}


def _shared(preset: str, function: Function) -> Function:
    """The first function of this name and preset, behind a cache."""
    cached = lru_cache(1 << 14, typed=True)(function)
    return _shared_functions.setdefault((preset, function.__name__), cached)


def _shuffle_of_plain_integers(fulu: ModuleType) -> Function:
    """Fulu's own code, run with `int` for `Uint64`. Its values stay far below 2**64."""
    code = fulu._compute_shuffled_permutation.__code__
    plain = FunctionType(code, {**vars(fulu), "Uint64": int})

    def shuffle(count: int, seed: bytes) -> list[uint64]:
        return [uint64(index) for index in plain(int(count), seed)]

    return shuffle


@cache
def _generator_times(byte: int, place: int) -> G1Point:
    return G1Point() * Scalar(byte << 8 * place)


def _public_key_from_table(secret: int) -> bytes:
    """Adding a known multiple of the generator for each byte is faster than multiplying."""
    terms = (_generator_times(byte, i) for i, byte in enumerate(secret.to_bytes(32, "little")))
    return bytes(sum(terms, G1Point.identity()).to_compressed_bytes())


def _cached_by_keys(verify: Function) -> Function:
    cached = cache(verify)
    return lambda pubkeys, message, signature: cached(tuple(pubkeys), message, signature)


@lru_cache(maxsize=1 << 16)
def _path(generalized_index: int) -> tuple[bool, ...]:
    """For each level from the root down, whether the path goes right."""
    return tuple(bit == "1" for bit in bin(generalized_index)[3:])


def _descend(node: Node, generalized_index: int) -> Node:
    try:
        for is_right in _path(generalized_index):
            node = node.right if is_right else node.left
    except AttributeError:
        raise NavigationError from None
    return node


def _setter_in_one_loop(library_setter: Function) -> Function:
    """A path that ends early at a leaf is left to the library, which expands or refuses it."""

    def setter(root: Node, generalized_index: int, expand: bool = False) -> Function:
        siblings = []
        node = root
        for is_right in _path(generalized_index):
            if type(node) is not PairNode:
                fallback: Function = library_setter(root, generalized_index, expand)
                return fallback
            siblings.append((is_right, node.left if is_right else node.right))
            node = node.right if is_right else node.left

        def rebuild(node: Node) -> Node:
            for is_right, sibling in reversed(siblings):
                node = PairNode(sibling, node) if is_right else PairNode(node, sibling)
            return node

        return rebuild

    return setter


def _cached_by_type(is_instance: Function) -> Function:
    answers: dict[object, bool] = {}

    def cached(protocol: type, value: object) -> bool:
        # The library also asks whether a class is an instance, and each class has its own answer.
        key = protocol, type(value), value if isinstance(value, type) else None
        if key not in answers:
            answers[key] = is_instance(protocol, value)
        return answers[key]

    return cached


_set_backing = BackedView._backing.__set__
_set_hook = BackedView._hook.__set__


def _view(kind: type, node: Node, hook: Function | None = None) -> object:
    view: object = object.__new__(kind)
    _set_backing(view, node)
    _set_hook(view, hook)
    return view


def _length(sequence: List) -> int:
    return int.from_bytes(sequence._backing.get_right().merkle_root(), "little")


def _cached_elements(library_get: Function) -> Function:
    """A node never changes, so the library needs to find each of its elements only once."""

    @lru_cache(maxsize=1 << 16)
    def find(kind: type, node: Node, index: int) -> BackedView:
        return library_get(_view(kind, node), index)

    def get(parent: SubtreeView, index: int) -> object:
        kind: type = type(parent)
        element = find(kind, parent._backing, index)
        if isinstance(element, IMMUTABLE):
            return element
        # Each caller needs a view of its own, whose changes are written to its own parent.
        return _view(type(element), element._backing, lambda new: parent.set(index, new))

    return get


def _with_cached_fields(init_subclass: Function) -> Function:
    """Makes each field a property, since Python calls `__getattr__` only after a failed lookup."""

    def init(kind: type[Container], **options: object) -> None:
        init_subclass(kind, **options)
        if ProgressiveContainer in kind.__mro__:
            return  # Only later forks use these, and their layout differs.
        for index, (name, field) in enumerate(kind.fields().items()):
            if not hasattr(Container, name):
                setattr(kind, name, _field(field, index, kind.chunk_to_gindex(index)))

    return init


def _field(kind: type[BackedView], index: int, generalized_index: int) -> property:
    if issubclass(kind, IMMUTABLE):
        read = _field_reader(kind, generalized_index)
        return property(lambda container: read(container._backing))

    def get_view(container: Container) -> object:
        node = container._backing.getter(generalized_index)
        return _view(kind, node, lambda new: container.set(index, new))

    return property(get_view)


def _field_reader(kind: type[BackedView], generalized_index: int) -> Function:
    """Reads an immutable field from its container's node, with a cache."""
    # `issubclass` is slow for the library's types, which are protocols.
    is_integer = uint in kind.__mro__
    length = kind.type_byte_length() if is_integer else 0

    @lru_cache(maxsize=1 << 10)
    def read(container: Node) -> object:
        node = container.getter(generalized_index)
        if is_integer:
            return int.__new__(kind, int.from_bytes(node.merkle_root()[:length], "little"))
        return kind.view_from_backing(node)

    return read


def _direct_arithmetic(plain: Function, checked: Function) -> Function:
    """An overflow, or an operand of another width or type, is left to the library."""

    def operate(left: uint, right: object) -> object:
        limit = left._max_val
        if type(right) is int or getattr(right, "_max_val", None) == limit:
            result = plain(left, right)
            if 0 <= result <= limit:
                return int.__new__(type(left), result)
        return checked(left, right)

    return operate
