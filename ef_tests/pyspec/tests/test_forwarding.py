"""The forwarding rule, which uses private randomness and so has no vectors."""

from dataclasses import replace
from random import Random

import pytest

from wonderboom_spec.chain import DIFFERENCE, Chain
from wonderboom_spec.keys import privkey
from wonderboom_spec.loader import Ssz
from wonderboom_spec.tree_run import Inbox

EVERYONE = set(range(64))


def leaf_inbox(chain: Chain, voters: list[int]) -> Inbox:
    spec = chain.spec
    tree = spec.get_tree(chain.state, 1)
    inbox = spec.Inbox(tree, spec.CommitteeId(level=0, index=0))
    keys = {index: privkey(index) for index in voters}
    (bundle,) = spec.build_bundles(chain.state, tree, chain.vote_data(1), keys)
    spec.on_bundle(chain.state, inbox, bundle, set(voters))
    return inbox


def leaf_report(chain: Chain, voters: list[int], seats: int) -> Ssz:
    report = chain.spec.build_report(leaf_inbox(chain, voters), 0, None, set(), Random(0))
    report.seats = seats
    return report


@pytest.fixture
def group(chain: Chain) -> list[int]:
    return list(chain.spec.get_tree(chain.state, 1).row[:32])


@pytest.fixture
def censored(chain: Chain, group: list[int]) -> Inbox:
    """Twelve honest seats have `group[0]`. Four faulty ones are larger without it."""
    inbox = chain.spec.Inbox(chain.spec.get_tree(chain.state, 1), None)
    for voters, seats in ((group[:30], 0x0FFF), (group[1:], 0xF000)):
        chain.spec.on_report(chain.state, inbox, leaf_report(chain, voters, seats), EVERYONE)
    return inbox


def test_random_lane_is_drawn_by_seat(chain: Chain, group: list[int], censored: Inbox) -> None:
    (choices,) = chain.spec.get_choices(censored, chain.vote_data(1), Random(0))
    assert choices.largest.signers == set(group[1:])
    assert sum(group[0] in lane.signers for lane in choices.drawn) == 12

    data = chain.vote_data(1)
    rng = Random(0)
    selected = [chain.spec.select_lanes(censored, data, rng) for _ in range(100)]
    assert all(largest == choices.largest for largest, _ in selected)
    assert 65 <= sum(group[0] in random.signers for _, random in selected) <= 85


def test_packing_includes_the_censored_vote(
    chain: Chain, group: list[int], censored: Inbox
) -> None:
    spec = chain.spec
    state = chain.state.copy()
    offers = spec.get_offers(censored, Random(0))
    aggregates = spec.pack_votes(state, offers, [], 1000, Random(0))
    assert len(aggregates) == 2 and aggregates[1].encoding == DIFFERENCE
    budget = len(aggregates[0].participants)
    assert spec.pack_votes(state, offers, [], budget, Random(0)) == aggregates[:1]
    spec.process_vote_aggregates(state, aggregates)
    assert spec.get_set_bits(spec.get_slot_votes(state, 1).matching) == set(group)


def test_rival_heads_are_expected_again_without_a_majority(chain: Chain, censored: Inbox) -> None:
    spec = chain.spec
    voted = spec.get_offers(censored, Random(0))[0].data
    one, other = (chain.vote_data(1, root=bytes([n]) * 32) for n in (1, 2))
    rivals = spec.get_rivals(spec.SlotView(one, other), censored, Random(0))
    assert {(int(v.target.slot), v.target.root[0]) for v in rivals} == {(2, 1), (2, 2)}
    assert spec.get_rivals(spec.SlotView(one), censored, Random(0)) == []

    # The largest lane has 31 of 64 validators, which is a majority in a tree of their group alone.
    assert len(spec.get_rivals(spec.SlotView(one, voted), censored, Random(0))) == 2
    weights = {index: int(index in censored.tree.row[:32]) for index in EVERYONE}
    censored.tree = replace(censored.tree, weights=weights)
    assert spec.get_rivals(spec.SlotView(one, voted), censored, Random(0)) == []


def test_seat_answers_once(chain: Chain, group: list[int], censored: Inbox) -> None:
    before = dict(censored.answers)
    with pytest.raises(AssertionError):
        chain.spec.on_report(chain.state, censored, leaf_report(chain, group, 1), EVERYONE)
    assert censored.answers == before and not chain.spec.is_complete(censored)


def test_report_needs_the_seat_holder(chain: Chain, group: list[int], censored: Inbox) -> None:
    report = leaf_report(chain, group, 1)
    holder = chain.spec.get_seat_holder(censored.tree, report.committee, 0)
    inbox = chain.spec.Inbox(censored.tree, None)
    with pytest.raises(AssertionError):
        chain.spec.on_report(chain.state, inbox, report, EVERYONE - {holder})
    chain.spec.on_report(chain.state, inbox, report, {holder})
    assert len(inbox.answers) == 1


def test_leaf_is_complete_when_everyone_has_voted(chain: Chain, group: list[int]) -> None:
    assert chain.spec.is_complete(leaf_inbox(chain, group))
    assert not chain.spec.is_complete(leaf_inbox(chain, group[1:]))


def test_junk_does_not_crowd_out_known_blocks(chain: Chain) -> None:
    data = [chain.vote_data(1, root=bytes([n]) * 32) for n in range(6)]
    weights = {item: 100 - n for n, item in enumerate(data)}
    selected = chain.spec.select_data(weights, {data[5]})
    assert selected == [data[0], data[5], data[1], data[2]]
