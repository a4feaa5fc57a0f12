"""operations/vote_aggregates: a block's aggregates, without the budget or finality."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from wonderboom_spec.case import Case, Job, operation_case
from wonderboom_spec.chain import ABSENTEES, DIFFERENCE, SIGNERS, UNKNOWN_ROOT, Chain, healthy_chain
from wonderboom_spec.genesis import MIXED, NEVER, genesis_state
from wonderboom_spec.keys import sign
from wonderboom_spec.loader import Ssz, load_spec
from wonderboom_spec.operations import double_vote

JOINS_AT_16 = 60
LEAVES_AT_16 = 61
PENDING = 62
EXITED = 63
SLASHED = 59
FEW = frozenset({0, 1, 2, 10, 30})


@cache
def _chain() -> Chain:
    """At slot 19, with slots 11 to 18 open. Slot 11 is justified, and later ones have no votes."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0)
    lifetimes = {
        JOINS_AT_16: (2, NEVER),
        LEAVES_AT_16: (0, 2),
        PENDING: (99, NEVER),
        EXITED: (0, 1),
    }
    chain = Chain(spec, genesis_state(spec, MIXED, lifetimes)).extend(12).extend(5, signers=())
    chain.propose(vote_slashings=[double_vote(chain, [SLASHED])])
    assert (chain.slot, chain.justified) == (19, 11)
    return chain


def _case(chain: Chain, name: str, aggregates: Sequence[Ssz], error: str | None = None) -> Case:
    operation = chain.spec.BeaconBlockBody(vote_aggregates=list(aggregates)).vote_aggregates
    return operation_case(chain, "vote_aggregates", name, operation, error)


def _valid(
    chain: Chain,
    name: str,
    aggregates: Sequence[Ssz],
    slot: int,
    included: Iterable[int],
    matching: Iterable[int] | None = None,
) -> Case:
    """`slot` must end up with these votes, all matching unless `matching` says otherwise."""
    case = _case(chain, name, aggregates)
    votes = chain.spec.get_slot_votes(case.post, slot)
    assert chain.spec.get_set_bits(votes.included) == set(included), name
    assert chain.spec.get_set_bits(votes.matching) == set(
        included if matching is None else matching
    ), name
    return case


def _proposer_gain(case: Case) -> int:
    proposer = case.spec.get_beacon_proposer_index(case.post)
    return int(case.post.balances[proposer] - case.files["pre"].balances[proposer])


def _with(aggregate: Ssz, **fields: object) -> Ssz:
    changed = aggregate.copy()
    for name, value in fields.items():
        setattr(changed, name, value)
    return changed


def encodings() -> Iterator[Case]:
    chain = _chain()
    spec = chain.spec
    data = chain.vote_data(18)
    for slot in (15, 16):
        everyone = chain.active(slot)
        assert (JOINS_AT_16 in everyone, LEAVES_AT_16 in everyone) == (slot == 16, slot == 15)
        for who, signers in (("all", everyone), ("few", FEW), ("one", {7})):
            for how, encoding in (("signers", SIGNERS), ("absentees", ABSENTEES)):
                votes = chain.votes(slot, signers, encoding)
                yield _valid(chain, f"{how}_{who}_at_{slot}", [votes], slot, signers)

    for name, second in (
        ("adds", FEW | {40}),
        ("removes", FEW - {0}),
        ("empty", FEW),
        ("disjoint", frozenset({41, 42})),
    ):
        pair = [chain.votes(18, FEW), chain.aggregate(data, second, DIFFERENCE, FEW)]
        yield _valid(chain, f"difference_{name}", pair, 18, FEW | second)

    # The difference lists an inactive validator, in order to remove it.
    across = chain.aggregate(data, None, DIFFERENCE, chain.active(15))
    pair = [chain.votes(15, None, ABSENTEES), across]
    yield _valid(chain, "difference_across_epochs", pair, 18, chain.active(18))

    steps = [chain.aggregate(data, {i, i + 1}, DIFFERENCE, {i - 1, i}) for i in range(1, 16)]
    yield _valid(chain, "sixteen_aggregates", [chain.votes(18, {0, 1}), *steps], 18, range(17))

    for name, run_keys in (("no_flags", None), ("clear_flags", set[int]()), ("runs", {0})):
        bitmap = spec.write_bitmap(spec.split_containers(FEW), run_keys)
        votes = _with(chain.votes(18, FEW), participants=bitmap)
        yield _valid(chain, f"bitmap_with_{name}", [votes], 18, FEW)


def recording() -> Iterator[Case]:
    chain = _chain()
    spec = chain.spec
    state = chain.state
    yield _valid(chain, "no_aggregates", [], 18, ())
    yield _valid(chain, "slashed_signer", [chain.votes(18, {SLASHED})], 18, {SLASHED})
    every_slot = [chain.votes(slot, FEW) for slot in range(18, 10, -1)]
    yield _valid(chain, "every_open_slot", every_slot, 12, FEW)

    once = _valid(chain, "proposer_reward", [chain.votes(18, {0, 10})], 18, {0, 10})
    per_increment = int(spec.get_base_reward_per_increment(state))
    assert _proposer_gain(once) == (2048 + 32) * per_increment * 54 // (448 * 8)
    twice = _valid(chain, "same_votes_twice", [chain.votes(18, {0, 10})] * 2, 18, {0, 10})
    assert _proposer_gain(twice) == _proposer_gain(once)
    stale = _valid(chain, "oldest_slot_nothing_new", [chain.votes(11)], 11, chain.active(11))
    assert stale.post == state
    yield from (once, twice, stale)

    sources = list(state.justified_slot_checkpoints)
    assert sources[0].root == bytes(32)
    strays = {
        "unknown_target": chain.vote_data(18, root=UNKNOWN_ROOT),
        "parent_as_target": chain.vote_data(18, root=chain.vote_data(17).target.root),
        "older_source": chain.vote_data(18, source=sources[-2]),
        "genesis_source": chain.vote_data(18, source=sources[0]),
    }
    for name, data in strays.items():
        yield _valid(chain, name, [chain.aggregate(data, FEW)], 18, FEW, ())
    stray = chain.aggregate(strays["unknown_target"], FEW)
    honest = chain.votes(18, {0, 40})
    yield _valid(chain, "stray_then_matching", [stray, honest], 18, FEW | {40}, {0, 40})
    yield _valid(chain, "matching_then_stray", [honest, stray], 18, FEW | {40}, {0, 40})

    gap = chain.branch().skip(2)
    yield _valid(gap, "empty_slot", [gap.votes(20, FEW)], 20, FEW)
    late = chain.branch()
    late.propose([late.votes(13)])
    newer = late.aggregate(late.vote_data(18, source=spec.get_latest_justified(late.post)), FEW)
    yield _valid(late, "source_justified_after_target_slot", [newer], 18, FEW, ())
    first = healthy_chain(1)
    yield _valid(first, "first_slot_after_genesis", [first.votes(1)], 1, range(64))


def invalid() -> Iterator[Case]:
    chain = _chain()
    spec = chain.spec
    state = chain.state
    good = chain.votes(18, FEW)
    data = chain.vote_data(18)
    latest = spec.get_latest_justified(state)

    def voting(slot: int, source: Ssz = latest) -> list[Ssz]:
        return [chain.aggregate(chain.vote_data(slot, root=UNKNOWN_ROOT, source=source), FEW)]

    def listing(values: Iterable[int], aggregate: Ssz = good) -> list[Ssz]:
        return [_with(aggregate, participants=spec.encode_bitmap(set(values)))]

    def signed_in(domain: bytes) -> list[Ssz]:
        return [_with(good, signature=sign(FEW, spec.compute_signing_root(data, domain)))]

    old_domain = spec.compute_domain(
        spec.DOMAIN_VOTE, state.fork.previous_version, state.genesis_validators_root
    )
    full = chain.votes(18, None, ABSENTEES)
    by_rule = {
        "VoteSlotClosed": {
            "slot_too_old": [chain.votes(10, FEW)],
            "current_slot": voting(19),
            "future_slot": voting(20),
        },
        "VoteSourceNotBeforeTarget": {"source_at_target": voting(11)},
        "VoteSourceNotJustified": {
            "unjustified_source": voting(18, spec.get_slot_checkpoint(state, 12)),
            "source_with_wrong_root": voting(18, spec.SlotCheckpoint(slot=11, root=UNKNOWN_ROOT)),
            "source_justified_by_same_block": [
                chain.votes(12),
                *voting(18, spec.get_slot_checkpoint(state, 12)),
            ],
        },
        "UnknownEncoding": {f"encoding_{n}": [good, _with(good, encoding=n)] for n in (3, 255)},
        "NoPreviousAggregate": {"difference_first": [_with(good, encoding=DIFFERENCE)]},
        "Inactive": {
            "pending_signer": [chain.votes(18, FEW | {PENDING})],
            "exited_signer": [chain.votes(18, FEW | {EXITED})],
            "signer_before_activation": [chain.votes(15, FEW | {JOINS_AT_16})],
            "signer_after_exit": [chain.votes(16, FEW | {LEAVES_AT_16})],
            "inactive_absentee": listing({EXITED}, full),
            "difference_adds_inactive": [
                good,
                chain.aggregate(data, FEW | {PENDING}, DIFFERENCE, FEW),
            ],
            "difference_keeps_inactive": [
                chain.votes(15, {LEAVES_AT_16}),
                chain.aggregate(data, {LEAVES_AT_16}, DIFFERENCE, {LEAVES_AT_16}),
            ],
        },
        "NoSigners": {
            "no_signers": [chain.votes(18, ())],
            "all_absent": [chain.votes(18, (), ABSENTEES)],
            "difference_removes_all": [good, chain.aggregate(data, (), DIFFERENCE, FEW)],
        },
        "InvalidSignature": {
            "signer_missing_from_signature": listing(FEW | {40}),
            "signer_missing_from_bitmap": listing(FEW - {0}),
            "signature_for_other_data": [_with(good, data=chain.vote_data(17))],
            "attester_domain": signed_in(spec.get_domain(state, spec.DOMAIN_BEACON_ATTESTER)),
            "fulu_fork_version": signed_in(old_domain),
            "signature_at_infinity": [_with(good, signature=spec.G2_POINT_AT_INFINITY)],
            "signature_not_a_point": [_with(good, signature=bytes(96))],
            "second_signature": [good, *listing({40})],
            "bad_signature_with_nothing_new": listing({0}, chain.votes(11)),
            "swapped_signatures": [
                _with(good, signature=chain.votes(18, {40}).signature),
                *listing({40}),
            ],
        },
        "OutOfRange": {
            "signer_past_registry": listing(FEW | {64}),
            "absentee_past_registry": listing({64}, full),
            "difference_past_registry": [good, *listing({64}, _with(good, encoding=DIFFERENCE))],
        },
        "Truncated": {"no_bitmap": [_with(full, participants=b"")]},
        "TrailingBytes": {
            "byte_after_bitmap": [_with(good, participants=bytes(good.participants) + b"\x00")]
        },
    }
    for rule, cases in by_rule.items():
        for name, aggregates in cases.items():
            yield _case(chain, f"invalid_{name}", aggregates, rule)

    long = healthy_chain(20)
    oldest = long.state.justified_slot_checkpoints[0]
    kept = long.aggregate(long.vote_data(20, source=oldest), FEW)
    yield _valid(long, "oldest_kept_source", [kept], 20, FEW, ())
    dropped = long.vote_data(20, source=spec.get_slot_checkpoint(long.state, oldest.slot - 1))
    yield _case(long, "invalid_dropped_source", [long.aggregate(dropped)], "VoteSourceNotJustified")
    ahead = long.vote_data(15, source=spec.get_latest_justified(long.state))
    error = "VoteSourceNotBeforeTarget"
    yield _case(long, "invalid_source_after_target", [long.aggregate(ahead)], error)


def around_fork() -> Iterator[Case]:
    chain = healthy_chain(32, fork_epoch=4)
    yield _valid(chain, "first_slot_of_fork", [chain.votes(32)], 32, range(64))
    early = chain.vote_data(31, source=chain.spec.get_latest_justified(chain.state))
    yield _case(chain, "invalid_slot_before_fork", [chain.aggregate(early)], "VoteBeforeFork")
    older = chain.aggregate(chain.vote_data(32, source=chain.state.finalized_slot_checkpoint))
    yield _case(chain, "invalid_fulu_finalized_as_source", [older], "VoteSourceNotJustified")


def mainnet() -> Iterator[Case]:
    chain = healthy_chain(4, preset="mainnet", balances=MIXED).skip(31)
    pair = [chain.votes(4, FEW), chain.aggregate(chain.vote_data(35), None, DIFFERENCE, FEW)]
    yield _valid(chain, "oldest_and_newest_slot", pair, 4, FEW)
    yield _case(chain, "invalid_slot_too_old", [chain.votes(3)], "VoteSlotClosed")


JOBS: list[Job] = [encodings, recording, invalid, around_fork, mainnet]
