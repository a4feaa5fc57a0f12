"""The packing rule, which uses private randomness and so has no vectors."""

from collections.abc import Iterable, Sequence
from random import Random
from typing import Any, TypeAlias

import pytest

from wonderboom_spec.chain import DIFFERENCE, UNKNOWN_ROOT, Chain, healthy_chain
from wonderboom_spec.loader import Ssz

Offer: TypeAlias = Any
Lane: TypeAlias = tuple[Ssz, set[int]]


@pytest.fixture(scope="module")
def idle() -> Chain:
    """At slot 8. Slots 1 to 7 can take votes, and have none."""
    return healthy_chain(0).skip(7)


def choices(chain: Chain, data: Ssz, lanes: Iterable[Iterable[int]]) -> object:
    """One committee, whose seats are drawn in the order of `lanes`."""
    spec = chain.spec
    drawn = [spec.Votes(set(lane), chain.aggregate(data, lane).signature) for lane in lanes]
    return spec.Choices(max(drawn, key=lambda votes: len(votes.signers)), drawn)


def offer(chain: Chain, data: Ssz, *lanes: Iterable[int]) -> Offer:
    return chain.spec.Offer(data, [choices(chain, data, lanes)])


def cancelled(chain: Chain, data: Ssz, *lanes: Iterable[int]) -> Offer:
    """The first lane's signature is the point at infinity, as if its signers' keys cancelled."""
    result = offer(chain, data, *lanes)
    result.committees[0].drawn[0].signature = chain.spec.G2_POINT_AT_INFINITY
    return result


def pack(
    chain: Chain,
    offers: Sequence[Offer],
    own: Sequence[Ssz] = (),
    budget: int = 10_000,
    seed: int = 0,
) -> list[Lane]:
    """The lanes of a block that must be valid. `own` is what the node could have voted."""
    spec = chain.spec
    state = chain.state.copy()
    views = [spec.SlotView(data) for data in own]
    aggregates = spec.pack_votes(state, offers, views, budget, Random(seed))
    assert sum(len(aggregate.participants) for aggregate in aggregates) <= budget
    spec.process_vote_aggregates(state, aggregates)
    signers = spec.get_aggregates_signers(state, aggregates)
    return [(aggregate.data, voters) for aggregate, voters in zip(aggregates, signers, strict=True)]


def slots(lanes: Sequence[Lane]) -> list[int]:
    return [int(data.target.slot) for data, _ in lanes]


def test_next_lane_is_chosen_for_each_committee(idle: Chain) -> None:
    spec = idle.spec
    data = idle.vote_data(7)
    left = choices(idle, data, [[0], [1], [0, 2]])
    right = choices(idle, data, [[12], [10, 11]])
    both = spec.Offer(data, [left, right])
    assert spec.get_next_lane(both, {0}).signers == {1, 12}
    assert spec.get_next_lane(both, {0, 10, 11, 12}).signers == {1, 10, 11}
    assert spec.get_next_lane(both, {0, 1, 2, 10, 11, 12}) is None


def test_largest_replaces_a_drawn_lane_that_it_contains(idle: Chain) -> None:
    spec = idle.spec
    data = idle.vote_data(7)
    left = choices(idle, data, [[0], [3], [0, 1, 2]])
    right = choices(idle, data, [[10, 13], [10, 11, 12]])
    both = spec.Offer(data, [left, right])
    lane = spec.get_next_lane(both, set())
    assert lane.signers == {0, 1, 2, 10, 13}
    assert lane.signature == idle.aggregate(data, lane.signers).signature
    # Only the first lane that adds a validator is compared, and with all of its signers.
    assert spec.get_next_lane(both, {0, 13}).signers == {3, 10, 13}


def test_largest_is_the_next_lane_when_no_random_lane_adds(idle: Chain) -> None:
    only = offer(idle, idle.vote_data(7), [0], [0, 1])
    only.committees[0].drawn.pop()
    assert idle.spec.get_next_lane(only, {0}).signers == {0, 1}


@pytest.mark.parametrize(("newer", "lead"), [(21, 7), (20, 5)])
def test_lead_is_the_newest_above_half_of_the_best(idle: Chain, newer: int, lead: int) -> None:
    offers = [
        offer(idle, idle.vote_data(5), [63], range(40)),
        offer(idle, idle.vote_data(7), [63], range(newer)),
        offer(idle, idle.vote_data(6, root=UNKNOWN_ROOT), range(64)),
    ]
    data, signers = pack(idle, offers)[0]
    assert data == idle.vote_data(lead) and signers == set(range(newer if lead == 7 else 40))


def test_slots_take_turns_whatever_they_add(idle: Chain) -> None:
    offers = [
        offer(idle, idle.vote_data(slot), *(range(i * size, (i + 1) * size) for i in range(8)))
        for slot, size in ((3, 8), (5, 1), (6, 1), (7, 1))
    ]
    # The lead, three whole rounds, and a fourth that ends before slot 7.
    assert idle.spec.get_turn_order(idle.state) == [0, 4, 2, 6, 1, 5, 3, 7]
    assert slots(pack(idle, offers)) == [3] * 5 + [6] * 4 + [5] * 4 + [7] * 3


def test_unexpected_offers_come_last(idle: Chain) -> None:
    own = idle.vote_data(7, root=UNKNOWN_ROOT)
    junk = idle.vote_data(2, root=UNKNOWN_ROOT)
    for count, expected in ((2, [7, 7, 2]), (16, [7] * 16)):
        offers = [offer(idle, junk, range(64)), offer(idle, own, *([i] for i in range(count)))]
        assert slots(pack(idle, offers, [own])) == expected
        assert slots(pack(idle, offers))[0] == 2


def test_turn_goes_to_a_random_expected_offer(idle: Chain) -> None:
    own = [idle.vote_data(7, root=bytes([n]) * 32) for n in (1, 2)]
    offers = [offer(idle, own[0], range(40)), offer(idle, own[1], [50])]
    assert {pack(idle, offers, own, seed=seed)[0][0] for seed in range(8)} == set(own)


def test_only_a_matching_vote_adds_to_another_of_its_signer(idle: Chain) -> None:
    matching = idle.vote_data(7)
    other = idle.vote_data(7, root=UNKNOWN_ROOT)
    offers = [offer(idle, other, [1]), offer(idle, matching, [1])]
    assert pack(idle, offers) == [(matching, {1})]

    chain = idle.branch()
    chain.propose([chain.aggregate(other, [1])])
    assert pack(chain, offers) == [(matching, {1})]
    chain.propose([chain.aggregate(matching, [1])])
    assert pack(chain, offers) == []


def test_offers_that_cannot_be_included_are_left_out(idle: Chain) -> None:
    unjustified = idle.vote_data(7, source=idle.vote_data(3).target)
    assert pack(idle, [offer(idle, unjustified, range(64))], [unjustified]) == []


def test_dropped_lane_closes_its_offer(idle: Chain) -> None:
    offers = [
        offer(idle, idle.vote_data(7), range(0, 64, 2), [1]),
        offer(idle, idle.vote_data(6), [1]),
    ]
    assert slots(pack(idle, offers, budget=40)) == [6]


@pytest.mark.parametrize(("dropped", "expected"), [(3, [3]), (4, [])])
def test_packing_stops_after_four_dropped_lanes(
    idle: Chain, dropped: int, expected: list[int]
) -> None:
    offers = [offer(idle, idle.vote_data(n), range(0, 64, 2)) for n in (4, 2, 6, 5)[:dropped]]
    assert slots(pack(idle, [*offers, offer(idle, idle.vote_data(3), [0])], budget=40)) == expected


@pytest.mark.parametrize("signers", [[0], range(0, 64, 2)], ids=["fits", "does_not_fit"])
def test_lane_at_infinity_does_not_count_as_dropped(idle: Chain, signers: Sequence[int]) -> None:
    offers = [cancelled(idle, idle.vote_data(slot), signers) for slot in (1, 2, 4, 5, 6, 7)]
    assert slots(pack(idle, [*offers, offer(idle, idle.vote_data(3), [0])], budget=40)) == [3]


def test_lane_at_infinity_closes_its_offer(idle: Chain) -> None:
    lead = cancelled(idle, idle.vote_data(7), [0, 1], [2])
    # A round would draw the valid lane first.
    lead.committees[0].drawn.reverse()
    assert pack(idle, [lead]) == []


def test_lane_at_infinity_uses_the_turn_of_its_slot(idle: Chain) -> None:
    own = [idle.vote_data(slot, root=bytes([n]) * 32) for n, slot in enumerate((6, 6, 7))]
    offers = [cancelled(idle, own[0], [0]), offer(idle, own[1], [1]), offer(idle, own[2], [2])]
    # If slot 6 draws the cancelled offer first, its other one waits for the second round.
    orders = {tuple(slots(pack(idle, offers, own, seed=seed))) for seed in range(8)}
    assert orders == {(7, 6), (6, 7)}


def test_lane_is_charged_against_its_own_offer(idle: Chain) -> None:
    spec = idle.spec
    even = set(range(0, 64, 2))
    offers = [
        offer(idle, idle.vote_data(slot), even | {1}, even | {3}, even | {5}) for slot in (6, 7)
    ]
    whole = len(spec.pack_votes(idle.state, offers, [], 10_000, Random(0))[0].participants)
    budget = 2 * whole + 4 * len(spec.encode_bitmap({1, 3}))
    assert slots(pack(idle, offers, budget=budget)) == [7, 7, 7, 6, 6, 6]
    assert slots(pack(idle, offers, budget=budget - 1)) == [7, 7, 7, 6, 6]

    aggregates = spec.pack_votes(idle.state, offers, [], budget, Random(0))
    assert [aggregate.encoding for aggregate in aggregates[1:]] == [DIFFERENCE] * 5


@pytest.mark.parametrize(
    ("milliseconds", "becomes_head", "keeps_earlier"),
    [(999, True, False), (1000, True, True), (999, False, True)],
)
def test_prompt_block_rules_out_the_earlier_head(
    milliseconds: int, becomes_head: bool, keeps_earlier: bool
) -> None:
    chain = healthy_chain(3).extend(1)
    spec = chain.spec
    stale = chain.branch().skip()
    store = spec.get_forkchoice_store(chain.post, chain.blocks[-1].message)
    start = 6 * int(spec.config.SLOT_DURATION_MS)
    spec.on_tick(store, start)
    spec.on_block(store, chain.propose())
    spec.on_votes(store, chain.votes(5))
    view = spec.start_slot_view(store)
    earlier = chain.branch().skip().vote_data(6)

    spec.on_tick(store, start + milliseconds)
    builder = chain if becomes_head else stale
    first, second = (builder.branch().propose(graffiti=bytes([n]) * 32) for n in (1, 2))
    for block in (chain.blocks[-1], first, second):
        spec.on_block(store, block)
        spec.update_slot_view(store, view, block.message.hash_tree_root())
    assert view.with_block.target.root == first.message.hash_tree_root()
    assert spec.is_expected(builder.branch().skip().state, [view], view.with_block)
    assert (view.without_block is not None and view.without_block == earlier) == keeps_earlier
