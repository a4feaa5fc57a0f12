"""Geographic self-selection: its operation, its epoch step, its trees, and chains that use it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from random import Random

from wonderboom_spec.case import Case, Job, blocks_case, operation_case
from wonderboom_spec.chain import UNKNOWN_ROOT, Chain
from wonderboom_spec.epoch_steps import epoch_end, epoch_step_case
from wonderboom_spec.genesis import MIXED, NEVER, genesis_state
from wonderboom_spec.loader import Spec, Ssz, State, load_spec
from wonderboom_spec.operations import double_vote, region_change
from wonderboom_spec.suites.sanity import sized_votes
from wonderboom_spec.suites.tree import assignment_case

EUROPE = 0x01000000
FRANCE = 0x01020000
PARIS = 0x01020300
MARAIS = 0x01020304
LYON = 0x01020500
SPAIN = 0x01070000
JAPAN = 0x80010000
ASIA = 0x80000000
LAST = 0xFFFFFFFF
PENDING = 60
EXITED = 61
SLASHED = 62


def _spec(preset: str = "minimal", fork_epoch: int = 0, **config: int) -> Spec:
    return load_spec(preset, WONDERBOOM_FORK_EPOCH=fork_epoch, WONDERBOOM_REGIONS=True, **config)


def _padded(regions: Mapping[int, int]) -> list[int]:
    return [regions.get(index, 0) for index in range(max(regions) + 1)]


@cache
def _after_fork() -> Chain:
    """At slot 10, in the fork epoch. Validators 2 and 5 are in France."""
    spec = _spec(fork_epoch=1)
    lifetimes = {PENDING: (99, NEVER), EXITED: (0, 1)}
    chain = Chain(spec, genesis_state(spec, MIXED, lifetimes)).skip(8)
    chain.propose(
        vote_slashings=[double_vote(chain, [SLASHED])],
        region_changes=[region_change(chain, FRANCE, [2, 5])],
    )
    return chain


def valid_changes() -> Iterator[Case]:
    chain = _after_fork()

    def case(chain: Chain, name: str, region: int, validators: Sequence[int]) -> Case:
        change = region_change(chain, region, validators)
        result = operation_case(chain, "region_change", name, change)
        expected = dict(enumerate(chain.state.regions)) | dict.fromkeys(validators, region)
        assert list(result.post.regions) == _padded(expected), name
        assert len(result.post.tree_regions) == 0, name
        return result

    for depth, region in enumerate((EUROPE, FRANCE, PARIS, MARAIS), start=1):
        yield case(chain, f"depth_{depth}", region, [1, 9])
    yield case(chain, "highest_region", LAST, [0])
    yield case(chain, "replaces_a_region", JAPAN, [2])
    yield case(chain, "changes_nothing", FRANCE, [2, 5])
    yield case(chain, "clears_last_entry", 0, [5])
    yield case(chain, "clearing_pads_the_list", 0, [2, 20])
    yield case(chain, "last_validator", SPAIN, [63])
    yield case(chain, "everyone", SPAIN, range(64))
    yield case(chain, "pending_exited_and_slashed", SPAIN, [PENDING, EXITED, SLASHED])
    yield case(chain.branch().skip(5), "last_slot_of_epoch", SPAIN, [7])
    yield case(chain.branch().skip(6), "first_slot_of_epoch", SPAIN, [7])
    yield case(Chain(_spec(), genesis_state(_spec())), "first_registration", PARIS, [3])


def invalid_changes() -> Iterator[Case]:
    chain = _after_fork()
    spec = chain.spec

    def case(name: str, change: Ssz, error: str) -> Case:
        return operation_case(chain, "region_change", f"invalid_{name}", change, error)

    for name, epoch in (("previous", 0), ("next", 2), ("last", NEVER)):
        change = region_change(chain, PARIS, [1], epoch=epoch)
        yield case(f"{name}_epoch", change, "RegionChangeWrongEpoch")
    for region in (0x00010000, 0x00000001, 0x01000200, 0x01020003, 0x01000003):
        yield case(f"region_{region:08x}", region_change(chain, region, [1]), "MalformedRegion")

    bitmap = spec.encode_bitmap({1, 9})
    for name, validators, encoded, error in (
        ("no_bytes", [1, 9], b"", "Truncated"),
        ("truncated", [1, 9], bitmap[:-1], "Truncated"),
        ("trailing_bytes", [1, 9], bitmap + b"\x00", "TrailingBytes"),
        ("unknown_cookie", [1, 9], b"\x00" + bitmap[1:], "UnknownCookie"),
        ("unsorted", [1, 9], spec.write_bitmap({0: [9, 1]}, None), "UnsortedValues"),
        ("beyond_registry", [1, 64], None, "OutOfRange"),
        ("no_validators", [], None, "NoSigners"),
    ):
        yield case(name, region_change(chain, PARIS, validators, bitmap=encoded), error)

    good = region_change(chain, PARIS, [1, 9])
    domain = spec.DOMAIN_REGION_CHANGE
    for name, signature in (
        ("missing_signer", chain.sign([1], good.message, domain, 1)),
        ("extra_signer", chain.sign([1, 9, 10], good.message, domain, 1)),
        ("signed_for_other_region", region_change(chain, LYON, [1, 9]).signature),
        ("signed_for_other_epoch", region_change(chain, PARIS, [1, 9], epoch=2).signature),
        ("domain", chain.sign([1, 9], good.message, spec.DOMAIN_VOTE, 1)),
        ("fulu_fork_version", chain.sign([1, 9], good.message, domain, 0)),
        ("point_at_infinity", spec.G2_POINT_AT_INFINITY),
    ):
        change = spec.SignedRegionChange(message=good.message, signature=signature)
        yield case(name, change, "InvalidSignature")


def _epoch_with_gaps(
    spec: Spec, gaps: Mapping[int, Iterable[int]], epoch: int = 1, **regions: Sequence[int]
) -> State:
    """The end of `epoch`. `gaps` has, by validator, the epoch's slots that lack its vote.

    Validators 0 to 9 are in France in each list that `regions` does not give. No vote matches.
    """
    state = genesis_state(spec, lifetimes={8: (0, 1), 9: (2, NEVER)})
    state = epoch_end(Chain(spec, spec.advance_state(state, epoch * spec.SLOTS_PER_EPOCH)))
    active = set(spec.get_active_validator_indices(state, epoch))
    for offset, slot in enumerate(spec.get_epoch_slots(epoch)[:-1]):
        included = [i in active and offset not in gaps.get(i, ()) for i in range(64)]
        spec.get_slot_votes(state, slot).included = included
    for name in ("regions", "next_tree_regions", "tree_regions"):
        setattr(state, name, regions.get(name, [FRANCE] * 10))
    return state


def _updates(spec: Spec, name: str, state: State, cleared: set[int]) -> Case:
    case = epoch_step_case(spec, "region_updates", name, state)
    expected = [0 if index in cleared else region for index, region in enumerate(state.regions)]
    assert list(case.post.regions) == list(case.post.next_tree_regions) == expected, name
    assert case.post.tree_regions == state.next_tree_regions, name
    return case


def region_updates() -> Iterator[Case]:
    spec = _spec()
    yield _updates(spec, "empty_lists", epoch_end(Chain(spec, genesis_state(spec))), set())
    # Validators 8 and 9 never vote in epoch 1, where they are not active.
    yield _updates(
        spec, "unmatching_votes_and_inactive_validators", _epoch_with_gaps(spec, {}), set()
    )

    state = _epoch_with_gaps(spec, {}, regions=[JAPAN, 0, PARIS], next_tree_regions=[0, SPAIN])
    state.tree_regions = [LYON]
    yield _updates(spec, "lists_move_up", state, set())

    gaps = {0: range(4), 1: range(2, 6), 2: range(3, 7), 3: range(7), 20: range(7)}
    yield _updates(spec, "runs_of_patience", _epoch_with_gaps(spec, gaps), {0, 1, 2, 3})
    short = {0: [0, 1, 2], 1: [4, 5, 6], 2: [0, 1, 2, 4, 5, 6], 3: [0, 2, 4, 6]}
    yield _updates(spec, "shorter_runs", _epoch_with_gaps(spec, short), set())

    silent = dict.fromkeys(range(4), range(7))
    state = _epoch_with_gaps(spec, silent, tree_regions=[0, FRANCE, 0])
    yield _updates(spec, "only_with_a_region_in_the_tree", state, {1})
    state = _epoch_with_gaps(spec, silent, regions=[JAPAN, 0, FRANCE, SPAIN, *[FRANCE] * 6])
    yield _updates(spec, "newer_registration_is_kept", state, {2})
    state = _epoch_with_gaps(spec, silent, regions=[PARIS, EUROPE, *[FRANCE] * 8])
    yield _updates(spec, "move_inward_or_outward_is_kept", state, {2, 3})
    # Validator 0 moved in the last epoch. So did 1, which has moved back.
    state = _epoch_with_gaps(
        spec, silent, regions=[JAPAN, *[FRANCE] * 9], next_tree_regions=[JAPAN] * 2 + [FRANCE] * 8
    )
    yield _updates(spec, "next_tree_regions_play_no_part", state, {1, 2, 3})

    # A validator that joined the registry in this epoch has no bit in its records.
    state = _epoch_with_gaps(spec, {}, regions=[FRANCE] * 64, tree_regions=[FRANCE] * 64)
    state.validators[63].activation_epoch = 3
    for votes in state.slot_votes:
        votes.included = list(votes.included)[:63]
        votes.matching = list(votes.matching)[:63]
    yield _updates(spec, "validator_beyond_the_records", state, set())

    for patience, missed, cleared in (
        (1, {0: [0], 1: [6]}, {0, 1}),
        (7, {0: range(7), 1: range(6), 2: range(1, 7)}, {0}),
    ):
        other = _spec(WONDERBOOM_REGION_PATIENCE=patience)
        yield _updates(other, f"patience_{patience}", _epoch_with_gaps(other, missed), cleared)

    short_window = _spec(WONDERBOOM_WINDOW=1)
    state = _epoch_with_gaps(short_window, {0: range(4), 1: range(3)})
    yield _updates(short_window, "after_old_votes_are_dropped", state, {0})

    mainnet = _spec("mainnet")
    gaps = {0: range(1, 9), 1: range(1, 8), 2: range(23, 31), 3: range(24, 31)}
    yield _updates(mainnet, "runs_of_patience", _epoch_with_gaps(mainnet, gaps, epoch=0), {0, 2})


def outages() -> Iterator[Case]:
    spec = _spec()

    def case(
        name: str, outage: Sequence[int], gaps: Mapping[int, Sequence[int]], cleared: set[int]
    ) -> Case:
        missed = {index: [*outage, *gaps.get(index, ())] for index in range(64)}
        return _updates(spec, name, _epoch_with_gaps(spec, missed), cleared)

    yield case("outage", range(3, 7), {}, set())
    yield case("outage_of_the_whole_epoch", range(7), {}, set())
    yield case("outage_does_not_add_to_a_run", [3], {0: [0, 1, 2], 1: [2, 4, 5]}, set())
    gaps = {0: [0, 1, 4, 5], 1: [1, 4, 5, 6], 2: [1, 4, 5], 3: [0, 1, 5, 6]}
    yield case("outage_does_not_break_a_run", [2, 3], gaps, {0, 1})
    yield case("outages_leave_exactly_patience", [1, 3, 5], {0: range(7), 1: range(6)}, {0})
    yield case("outages_leave_less_than_patience", [0, 2, 4, 6], {0: range(7)}, set())
    # The only voter has no region.
    others = {index: range(3, 7) for index in range(64) if index != 20}
    yield case("one_vote_is_no_outage", [], others, set(range(8)))


def _scattered(counts: Mapping[int, int], total: int) -> list[int]:
    """So many validators in each region, in an order that differs from that of the regions."""
    regions = [region for region, count in counts.items() for _ in range(count)]
    regions += [0] * (total - len(regions))
    Random(total).shuffle(regions)
    return regions


def _tree(spec: Spec, name: str, state: State, slot: int, groups: Sequence[int]) -> Case:
    """`groups` is the region that each leaf group must have."""
    tree = spec.get_tree(state, slot)
    assert list(tree.group_regions) == list(groups), name
    case = assignment_case(spec, f"regions_{name}", state, slot, tree.widths)
    data = case.files["data"]
    for region, committee in zip(groups, data["committees"], strict=False):
        inside = {i for i, r in tree.regions.items() if spec.is_inside(r, region)}
        assert region == 0 or set(data["row"][slice(*committee["span"])]) <= inside, name
        has_weight = any(tree.weights[index] for index in inside)
        assert (set(committee["seats"]) <= inside) == has_weight, name
    return case


def trees() -> Iterator[Case]:
    spec = _spec(WONDERBOOM_FANOUT=32)
    # Groups have 32 members each among 128 validators, and 25, 26, 26, 26 and 26 among 129.
    states = {total: genesis_state(spec, (MIXED * 3)[:total]) for total in (128, 129)}

    def placed(counts: Mapping[int, int], total: int) -> State:
        state = states[total].copy()
        state.regions = state.next_tree_regions = state.tree_regions = _scattered(counts, total)
        return state

    yield _tree(spec, "none_registered", states[128], 3, [0] * 4)
    plain = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_FANOUT=32)
    plain_tree = plain.get_tree(genesis_state(plain, MIXED * 2), 3)
    assert spec.get_tree(states[128], 3).row == plain_tree.row

    for name, counts, total, groups in (
        ("exactly_one_group", {PARIS: 32}, 128, [PARIS, 0, 0, 0]),
        ("too_small", {PARIS: 31, JAPAN: 31}, 128, [0, 0, 0, 0]),
        ("everyone_in_one", {LAST: 129}, 129, [LAST] * 5),
        ("increasing_order", {JAPAN: 40, SPAIN: 35, FRANCE: 33}, 128, [FRANCE, SPAIN, JAPAN, 0]),
        ("deepest_first", {EUROPE: 32, JAPAN: 32, LAST: 32}, 128, [LAST, JAPAN, EUROPE, 0]),
        ("siblings_share_a_group", {PARIS: 20, LYON: 20, ASIA: 20}, 128, [FRANCE, 0, 0, 0]),
        (
            "leftovers_move_up",
            {MARAIS: 35, PARIS: 21, LYON: 14, FRANCE: 10, SPAIN: 15, EUROPE: 9, JAPAN: 5},
            129,
            [MARAIS, PARIS, FRANCE, EUROPE, 0],
        ),
        (
            "next_group_decides_size",
            {FRANCE: 25, SPAIN: 25, JAPAN: 26},
            129,
            [FRANCE, JAPAN, 0, 0, 0],
        ),
    ):
        yield _tree(spec, name, placed(counts, total), 3, groups)

    state = placed({PARIS: 32, JAPAN: 32}, 128)
    state.tree_weights = [0 if r == PARIS else 1 + i for i, r in enumerate(state.tree_regions)]
    yield _tree(spec, "without_weight", state, 3, [PARIS, JAPAN, 0, 0])

    # Validator 0 leaves and 128 joins in epoch 1. The lists are shorter than the registry.
    state = genesis_state(spec, (*MIXED, *MIXED, 32), {0: (0, 1), 128: (1, NEVER)})
    state.tree_regions = [SPAIN] * 32
    state.next_tree_regions = [SPAIN] * 32 + [JAPAN] * 64
    state.regions = [LYON] * 129
    yield _tree(spec, "current_epoch", state, 7, [SPAIN, 0, 0, 0])
    yield _tree(spec, "next_epoch", state, 8, [JAPAN, JAPAN, 0, 0])
    assert spec.get_tree(state, 8) == spec.get_tree(spec.advance_state(state, 8), 8)


def _blocks(chain: Chain, name: str) -> Case:
    return blocks_case(chain, "sanity/blocks", f"regions_{name}")


def _invalid(chain: Chain, name: str, error: str, **body: object) -> Case:
    block = chain.sign_block(chain.draft(**body))
    return blocks_case(chain, "sanity/blocks", f"invalid_regions_{name}", block, error)


def chains() -> Iterator[Case]:
    spec = _spec(WONDERBOOM_FANOUT=32)
    chain = Chain(spec, genesis_state(spec)).skip(6)
    registration = region_change(chain, PARIS, range(40))
    chain.propose([chain.votes(6)], region_changes=[registration])
    yield _blocks(chain, "register")
    yield _invalid(chain, "replay", "RegionChangeWrongEpoch", region_changes=[registration])

    chain.extend(1)
    assert list(spec.get_tree(chain.post, 8).group_regions) == [0, 0]
    yield _tree(spec, "registered_two_epochs_ahead", chain.post, 16, [PARIS, 0])
    chain.skip(7).extend(1)
    assert list(chain.post.tree_regions) == [PARIS] * 40
    yield _blocks(chain, "registration_reaches_the_trees")

    changed = chain.branch()
    moves = ((JAPAN, [0, 1, 50]), (0, [1, 2]), (LYON, [2]), (JAPAN, [0, 1, 50]))
    changes = [region_change(changed, region, validators) for region, validators in moves]
    changed.propose([changed.votes(16)], region_changes=changes)
    assert list(changed.post.regions[:4]) == [JAPAN, JAPAN, LYON, PARIS]
    yield _blocks(changed, "four_changes_in_order")

    # Validators 0 to 9 miss slots 16 to 19. The votes of 0 for slot 19 arrive late, but in time.
    censored = chain.branch().extend(4, signers=range(10, 64)).extend(2)
    censored.propose(
        [censored.votes(22), censored.aggregate(censored.vote_data(19, root=UNKNOWN_ROOT), [0])]
    )
    censored.extend(1)
    assert list(censored.post.regions) == [PARIS] + [0] * 9 + [PARIS] * 30
    assert list(spec.get_tree(censored.post, 24).group_regions) == [PARIS, 0]
    yield _blocks(censored, "fall_back")
    yield _tree(spec, "after_fall_back", censored.post, 32, [0, 0])

    # The same ten miss slots 16 to 19, and two of them move before the epoch ends.
    moved = chain.branch().extend(4, signers=range(10, 64))
    moved.propose([moved.votes(20)], region_changes=[region_change(moved, LYON, [0, 1])])
    moved.extend(3)
    assert list(moved.post.regions) == [LYON] * 2 + [0] * 8 + [PARIS] * 30
    yield _blocks(moved, "move_before_fall_back")

    # No block has votes for slots 16 to 20.
    halted = chain.branch().skip(5).extend(3)
    assert halted.post.slot == 24 and list(halted.post.regions) == [PARIS] * 40
    yield _blocks(halted, "outage")

    forged = region_change(chain, JAPAN, [1], bitmap=spec.encode_bitmap({2}))
    body = {"region_changes": [region_change(chain, JAPAN, [1]), forged]}
    yield _invalid(chain.branch(), "second_signature", "InvalidSignature", **body)


def bitmap_budget() -> Iterator[Case]:
    """The region change is what takes the block to its budget, or one byte over."""
    spec = _spec(fork_epoch=2)
    fulu_state = genesis_state(spec, (32,) * 2060)
    fulu_state.slot = 16
    chain = Chain(spec, spec.upgrade_to_wonderboom(fulu_state))
    change = region_change(chain, PARIS, [1, 9])
    votes = chain.votes(16)
    size = spec.get_bitmap_budget(chain.state) // 16
    aggregates = [sized_votes(chain, votes, size)] * 15
    left = size - len(change.message.validators)

    over = [*aggregates, sized_votes(chain, votes, left + 1)]
    body = {"vote_aggregates": over, "region_changes": [change]}
    yield _invalid(chain, "bitmap_budget_exceeded", "BitmapsTooLarge", **body)
    chain.propose([*aggregates, sized_votes(chain, votes, left)], region_changes=[change])
    yield _blocks(chain, "bitmap_budget_filled")


def upgrades() -> Iterator[Case]:
    later = _spec(fork_epoch=1)
    after_blocks = Chain(later, genesis_state(later, MIXED)).extend(2).post.copy()
    later.fulu.process_slots(after_blocks, 8)
    for name, spec, pre in (
        ("genesis", _spec(), genesis_state(load_spec("minimal"))),
        ("after_blocks", later, after_blocks),
    ):
        post = spec.upgrade_to_wonderboom(pre)
        assert len(post.regions) == len(post.next_tree_regions) == len(post.tree_regions) == 0
        yield Case(spec, "fork/fork", f"regions_{name}", {"pre": pre, "post": post})


JOBS: list[Job] = [
    bitmap_budget,
    valid_changes,
    invalid_changes,
    region_updates,
    outages,
    trees,
    chains,
    upgrades,
]
