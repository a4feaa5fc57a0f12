"""bitmaps/decode: which byte strings are valid bitmaps, and what they hold."""

from collections.abc import Iterable, Iterator
from random import Random
from struct import pack

from wonderboom_spec.case import Case, Job, broken_rule, to_hex
from wonderboom_spec.loader import load_spec

SPAN = 2**16
LIMIT = 16 * SPAN


def _case(name: str, data: bytes, limit: int, outcome: dict[str, object]) -> Case:
    files = {"data": {"bytes": to_hex(data), "limit": limit, **outcome}}
    return Case(load_spec("minimal"), "bitmaps/decode", name, files, has_config=False)


def _valid(name: str, data: bytes, values: set[int], limit: int = LIMIT) -> Case:
    assert load_spec("minimal").decode_bitmap(data, limit) == values, name
    firsts = sorted(value for value in values if value - 1 not in values)
    lasts = sorted(value for value in values if value + 1 not in values)
    runs = [[first, last] for first, last in zip(firsts, lasts, strict=True)]
    return _case(name, data, limit, {"runs": runs})


def _broken_rule(data: bytes, limit: int) -> str | None:
    return broken_rule(lambda: load_spec("minimal").decode_bitmap(data, limit))


def _write(values: Iterable[int], run_keys: Iterable[int] | None = None) -> bytes:
    spec = load_spec("minimal")
    keys = None if run_keys is None else set(run_keys)
    return bytes(spec.write_bitmap(spec.split_containers(set(values)), keys))


def _runs(cardinality: int, *runs: tuple[int, int]) -> bytes:
    """One run container, from pairs of first value and length."""
    header = pack("<HHBHHH", 12347, 0, 1, 0, cardinality - 1, len(runs))
    return header + b"".join(pack("<HH", first, length - 1) for first, length in runs)


def _patch(data: bytes, position: int, layout: str, *values: int) -> bytes:
    patch = pack(f"<{layout}", *values)
    return data[:position] + patch + data[position + len(patch) :]


def _spread(containers: int) -> set[int]:
    return {key * SPAN + low for key in range(containers) for low in (1, 2, 3, 9)}


def valid() -> Iterator[Case]:
    yield _valid("empty", bytes.fromhex("3a30000000000000"), set())
    yield _valid("empty_with_limit_zero", _write([]), set(), limit=0)
    yield _valid("last_value_below_limit", _write([63]), {63}, limit=64)
    yield _valid("last_run_below_limit", _runs(64, (0, 64)), set(range(64)), limit=64)
    yield _valid("runs_one_apart", _runs(4, (0, 2), (3, 2)), {0, 1, 3, 4})
    sets = {
        "zero": {0},
        "container_edges": {SPAN - 1, SPAN},
        "largest_array": set(range(4096)),
        "smallest_bitset": set(range(4097)),
        "full_container": set(range(SPAN)),
        "run_over_containers": set(range(SPAN - 10, 2 * SPAN + 10)),
        "alternating": set(range(0, 600, 2)),
        "distant_keys": {5, 7 * SPAN + 5, LIMIT - 1},
        **{f"{count}_containers": _spread(count) for count in (3, 4, 8, 9, 16)},
    }
    for name, values in sets.items():
        yield _valid(f"{name}_without_flags", _write(values), values)
        yield _valid(f"{name}_with_clear_flags", _write(values, []), values)
        yield _valid(f"{name}_as_runs", _write(values, range(16)), values)
    everyone = set(range(LIMIT))
    shortest = load_spec("minimal").encode_bitmap(everyone)
    assert len(shortest) == 230
    yield _valid("a_million_validators", shortest, everyone)


def invalid() -> Iterator[Case]:
    array = _write([1, 2, 3])
    bitset = _write(range(4097))
    two = _write(_spread(2))
    four_runs = _write(_spread(4), range(4))
    by_rule = {
        "Truncated": {
            "no_bytes": b"",
            "cut_cookie": array[:3],
            "cut_count": array[:7],
            "cut_flags": _write(_spread(9), [])[:5],
            "cut_description": array[:11],
            "cut_offsets": array[:15],
            "cut_array": array[:-1],
            "cut_bitset": bitset[:-1],
            "cut_run_count": _runs(1, (0, 1))[:10],
            "cut_run": _runs(1, (0, 1))[:-1],
            "largest_count_alone": pack("<II", 12346, SPAN),
        },
        "UnknownCookie": {
            "cookie_too_low": _patch(array, 0, "I", 12345),
            "cookie_too_high": _patch(array, 0, "I", 12348),
            "cookie_with_high_bits": _patch(array, 2, "H", 1),
        },
        "TooManyContainers": {
            "one_container_too_many": pack("<II", 12346, SPAN + 1),
            "count_at_maximum": pack("<II", 12346, 2**32 - 1),
        },
        "PaddingBits": {
            "first_padding_bit": _patch(_runs(1, (0, 1)), 4, "B", 0b11),
            "last_padding_bit": _patch(_write(_spread(9), []), 5, "B", 0x80),
        },
        "UnsortedKeys": {
            "equal_keys": _patch(two, 12, "H", 0),
            "descending_keys": _patch(two, 8, "H", 2),
        },
        "WrongOffset": {
            "offset_too_low": _patch(array, 12, "I", 15),
            "offset_too_high": _patch(array, 12, "I", 17),
            "second_offset": _patch(two, 20, "I", 24),
            "offset_with_flags": _patch(four_runs, 33, "I", 0),
        },
        "WrongCardinality": {
            "bitset_has_fewer": _patch(bitset, 10, "H", 4097),
            "bitset_has_more": _patch(bitset, len(bitset) - 1, "B", 1),
            "runs_have_fewer": _runs(6, (0, 5)),
            "runs_have_more": _runs(4, (0, 5)),
            "no_runs": _runs(1),
        },
        "UnsortedValues": {
            "equal_values": _patch(array, 16, "HHH", 1, 2, 2),
            "descending_values": _patch(array, 16, "HHH", 2, 1, 3),
        },
        "RunsTouch": {
            "adjacent_runs": _runs(4, (0, 2), (2, 2)),
            "overlapping_runs": _runs(6, (0, 3), (2, 3)),
            "descending_runs": _runs(4, (10, 2), (0, 2)),
        },
        "RunOverflow": {
            "run_one_past_container": _runs(2, (SPAN - 1, 2)),
            "longest_run_from_one": _runs(SPAN, (1, SPAN)),
        },
        "TrailingBytes": {
            "byte_after_empty": _write([]) + b"\x00",
            "value_after_array": array + pack("<H", 4),
            "byte_after_runs": four_runs + b"\x00",
        },
    }
    cases = [(rule, *item, LIMIT) for rule, items in by_rule.items() for item in items.items()]
    cases += [
        ("OutOfRange", "array_at_limit", array, 3),
        ("OutOfRange", "bitset_at_limit", bitset, 4096),
        ("OutOfRange", "run_at_limit", _runs(65, (0, 65)), 64),
        ("OutOfRange", "key_at_limit", _write([SPAN]), SPAN),
        ("OutOfRange", "largest_value", _write([2**32 - 1]), LIMIT),
        ("OutOfRange", "limit_zero", _write([0]), 0),
    ]
    for rule, name, data, limit in cases:
        assert _broken_rule(data, limit) == rule, name
        yield _case(f"invalid_{name}", data, limit, {"error": rule})


def _random_bitmap(rng: Random) -> tuple[bytes, set[int]]:
    keys = rng.sample(range(16), rng.randint(1, 6))
    values: set[int] = set()
    for key in keys:
        for _ in range(rng.randint(1, 4)):
            first = rng.choice([0, SPAN - 8, rng.randrange(SPAN)])
            length = 5000 if rng.random() < 0.02 else rng.randint(1, 8)
            values.update(key * SPAN + low for low in range(first, min(first + length, SPAN)))
    run_keys = rng.choice([None, keys, rng.sample(keys, len(keys) // 2)])
    return _write(values, run_keys), values


def _mutate(rng: Random, original: bytes) -> bytes:
    data = bytearray(original)
    position = rng.randrange(min(len(data), 120))
    match rng.randrange(6):
        case 0:
            del data[position]
        case 1:
            data.insert(position, rng.randrange(256))
        case 2:
            data[position] = (data[position] + rng.choice([1, -1])) % 256
        case _:
            data[position] ^= 1 << rng.randrange(8)
    return bytes(data)


def mutations() -> Iterator[Case]:
    for seed in range(25):
        rng = Random(seed)
        original, values = _random_bitmap(rng)
        yield _valid(f"random_{seed}", original, values)
        for number in range(10):
            name = f"random_{seed}_mutation_{number}"
            data = _mutate(rng, original)
            if _broken_rule(data, LIMIT):
                yield _case(name, data, LIMIT, {"error": "Any"})
            else:
                yield _valid(name, data, load_spec("minimal").decode_bitmap(data, LIMIT))


JOBS: list[Job] = [valid, invalid, mutations]
