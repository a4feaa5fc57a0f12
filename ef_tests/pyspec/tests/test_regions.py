"""The parts of geographic self-selection that have no vectors."""

from functools import partial

import pytest

from wonderboom_spec.case import broken_rule
from wonderboom_spec.chain import Chain
from wonderboom_spec.genesis import genesis_state
from wonderboom_spec.loader import Ssz, load_spec
from wonderboom_spec.operations import region_change

REGION = 0x01020000


@pytest.fixture(scope="module")
def regional() -> Chain:
    """At slot 9, after a fork at slot 8."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=1, WONDERBOOM_REGIONS=True)
    return Chain(spec, genesis_state(spec)).skip(8)


def is_relayed(chain: Chain, change: Ssz, relayed: set[int]) -> bool:
    return bool(chain.spec.is_relayable_region_change(chain.state, relayed, change))


def test_change_is_relayed_while_it_names_someone_new(regional: Chain) -> None:
    change = region_change(regional, REGION, [1, 2])
    assert is_relayed(regional, change, set())
    assert is_relayed(regional, change, {1, 3})
    assert not is_relayed(regional, change, {1, 2, 3})
    assert len(regional.state.regions) == 0


def test_invalid_change_is_not_relayed(regional: Chain) -> None:
    for change in (
        region_change(regional, REGION, [1], epoch=0),
        region_change(regional, REGION, [1], epoch=2),
        region_change(regional, 0x01000200, [1]),
        region_change(regional, REGION, []),
        region_change(regional, REGION, [64]),
        region_change(regional, REGION, [1], bitmap=b""),
        region_change(regional, REGION, [1], bitmap=regional.spec.encode_bitmap({1, 2})),
    ):
        assert not is_relayed(regional, change, set())


def test_feature_only_appends_fields(chain: Chain, regional: Chain) -> None:
    for name, added in (
        ("BeaconBlockBody", ["region_changes"]),
        ("BeaconState", ["regions", "next_tree_regions", "tree_regions"]),
    ):
        off, on = (list(getattr(c.spec, name).fields()) for c in (chain, regional))
        assert on == off + added


def test_block_must_have_the_field_exactly_if_the_state_does(regional: Chain) -> None:
    spec = regional.spec
    for slot, fork in ((9, spec.base), (7, spec.base), (7, spec)):
        block = fork.SignedBeaconBlock(message=fork.BeaconBlock(slot=slot))
        assert broken_rule(partial(spec.apply_block, regional.pre, block)) == "WrongFork"


def test_groups_fill_in_shuffled_order(regional: Chain) -> None:
    city = REGION + 0x0300
    country = REGION
    regions = {0: city, 1: 0, 2: city, 3: country, 4: city, 5: 0, 6: country}
    row, groups = regional.spec.fill_groups([6, 5, 4, 3, 2, 1, 0], regions, [2, 2, 3])
    assert (row, groups) == ([4, 2, 6, 3, 5, 1, 0], [city, country, 0])
