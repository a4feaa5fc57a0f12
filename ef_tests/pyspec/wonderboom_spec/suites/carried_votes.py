"""Votes for closed slots, in operations/vote_aggregates, sanity/blocks and sanity/slots."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from wonderboom_spec.case import Case, Job, blocks_case, operation_case
from wonderboom_spec.chain import ABSENTEES, DIFFERENCE, UNKNOWN_ROOT, Chain
from wonderboom_spec.genesis import NEVER, genesis_state
from wonderboom_spec.loader import Ssz, State, load_spec
from wonderboom_spec.operations import double_vote

JOINS_AT_16 = 62
LEAVES_AT_16 = 63
# 63 validators are active at any time.
QUORUM = 42
JUSTIFIED = 9
TARGET = 11


@cache
def _stalled(**config: int) -> Chain:
    """Slot 9 is justified, and later ones have no votes. The last block is at slot 12."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, **config)
    lifetimes = {JOINS_AT_16: (2, NEVER), LEAVES_AT_16: (0, 2)}
    chain = Chain(spec, genesis_state(spec, lifetimes=lifetimes)).extend(10).extend(2, signers=())
    assert chain.justified == JUSTIFIED
    return chain


def _at(slot: int, **config: int) -> Chain:
    chain = _stalled(**{"WONDERBOOM_CARRIED_VOTES": True, **config}).branch()
    return chain.skip(slot - chain.slot)


def _data(chain: Chain, target: int = TARGET, source: int = JUSTIFIED) -> Ssz:
    spec = chain.spec
    state = _at(20).state
    return spec.VoteData(
        source=spec.get_slot_checkpoint(state, source),
        target=spec.get_slot_checkpoint(state, target),
    )


def _old(chain: Chain, signers: Iterable[int], target: int = TARGET) -> Ssz:
    return chain.aggregate(_data(chain, target), signers)


def _pending(chain: Chain, state: State) -> set[int] | None:
    proof = chain.spec.get_pending_proof(state)
    return None if proof is None else set(chain.spec.get_set_bits(proof.matching))


def _operation(chain: Chain, name: str, votes: Sequence[Ssz], error: str | None = None) -> Case:
    operation = chain.spec.BeaconBlockBody(vote_aggregates=list(votes)).vote_aggregates
    name = f"invalid_carried_{name}" if error else f"carried_{name}"
    return operation_case(chain, "vote_aggregates", name, operation, error)


def _carried(chain: Chain, name: str, votes: Sequence[Ssz], voters: Iterable[int]) -> Case:
    """`voters` must end up in the pending proof, and nothing else may change."""
    case = _operation(chain, name, votes)
    assert _pending(chain, case.post) == set(voters), name
    rest = case.post.copy()
    rest.slot_votes = chain.state.slot_votes
    assert rest == chain.state, name
    assert chain.spec.get_slot_records(case.post) == chain.spec.get_slot_records(chain.state), name
    return case


def valid_operations() -> Iterator[Case]:
    chain = _at(20)
    yield _carried(chain, "as_soon_as_closed", [_old(chain, range(5))], range(5))
    still_open = _operation(chain, "not_while_open", [_old(chain, range(5), target=12)])
    assert _pending(chain, still_open.post) is None
    yield still_open
    mixed = _operation(chain, "among_recent", [_old(chain, [1]), chain.votes(19), _old(chain, [2])])
    assert _pending(chain, mixed.post) == {1, 2}
    yield mixed

    chain = _at(72)
    yield _carried(chain, "while_its_epoch_is_remembered", [_old(chain, [1])], [1])

    chain = _at(33)
    everyone = chain.active(TARGET)
    assert LEAVES_AT_16 in everyone and JOINS_AT_16 not in everyone
    yield _carried(chain, "everyone_of_old_epoch", [_old(chain, everyone)], everyone)
    older = chain.aggregate(_data(chain, source=7), [1])
    yield _carried(chain, "from_older_source", [older], [1])

    chain.propose([_old(chain, range(5))])
    yield _carried(chain, "adds_to_pending", [_old(chain, range(3, 8))], range(8))
    yield _carried(chain, "other_target_replaces_pending", [_old(chain, [9], target=10)], [9])
    yield _carried(chain, "other_source_replaces_pending", [older], [1])


def invalid_operations() -> Iterator[Case]:
    chain = _at(33)
    spec = chain.spec

    def invalid(name: str, error: str, data: Ssz, signers: Iterable[int] = (1,)) -> Case:
        return _operation(chain, name, [chain.aggregate(data, signers)], error)

    elsewhere = spec.SlotCheckpoint(slot=TARGET, root=UNKNOWN_ROOT)
    off_chain = spec.VoteData(source=_data(chain).source, target=elsewhere)
    yield invalid("target_off_chain", "CarriedTargetNotOnChain", off_chain)
    yield invalid("target_is_justified", "CarriedTargetNotAhead", _data(chain, JUSTIFIED, 8))
    yield invalid("source_not_justified", "VoteSourceNotJustified", _data(chain, source=10))
    yield invalid("source_is_target", "VoteSourceNotBeforeTarget", _data(chain, source=TARGET))
    yield invalid("signer_joined_later", "Inactive", _data(chain), [1, JOINS_AT_16])

    for name, other in (("targets", _data(chain, 12)), ("sources", _data(chain, source=8))):
        pair = [_old(chain, [1]), chain.aggregate(other, [2])]
        yield _operation(chain, f"two_{name}", pair, "CarriedVotesDiffer")
    for name, encoding in (("absentees", ABSENTEES), ("difference", DIFFERENCE)):
        pair = [_old(chain, [1]), chain.aggregate(_data(chain), [1, 2], encoding, [1])]
        yield _operation(chain, name, pair, "CarriedEncoding")
    forged = _old(chain, [1, 2])
    forged.signature = _old(chain, [1]).signature
    yield _operation(chain, "signature", [forged], "InvalidSignature")

    late = _at(73)
    yield _operation(late, "epoch_is_forgotten", [_old(late, [1])], "CarriedTargetForgotten")
    keyless = _at(20, WONDERBOOM_CARRIED_VOTES=False)
    yield _operation(keyless, "without_the_key", [_old(keyless, [1])], "VoteSlotClosed")

    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=1, WONDERBOOM_CARRIED_VOTES=True)
    chain = Chain(spec, genesis_state(spec)).skip(19)
    before_fork = chain.vote_data(7, source=spec.get_latest_justified(chain.state))
    yield invalid("before_fork", "VoteBeforeFork", before_fork)


def _blocks(chain: Chain, name: str, justified: int) -> Case:
    assert (chain.justified, chain.finalized) == (justified, JUSTIFIED - 1), name
    return blocks_case(chain, "sanity/blocks", f"carried_{name}")


def blocks() -> Iterator[Case]:
    for name, count, justified in (("quorum", QUORUM, 10), ("one_short", QUORUM - 1, JUSTIFIED)):
        # As recent votes, these would finalize their source.
        chain = _at(33)
        chain.propose([_old(chain, range(count), target=10)])
        yield _blocks(chain, name, justified)

    chain = _at(30)
    for first in range(0, QUORUM, 14):
        assert chain.justified == JUSTIFIED
        chain.propose([_old(chain, range(first, first + 14))])
    yield _blocks(chain, "over_three_blocks_and_an_epoch", TARGET)
    chain.propose()
    assert _pending(chain, chain.post) is None
    chain.extend(2)
    assert (chain.justified, chain.finalized) == (34, 33)
    yield blocks_case(chain, "sanity/blocks", "carried_checkpoint_becomes_a_source")

    chain = _at(33)
    chain.propose([_old(chain, range(QUORUM), target=17)])
    assert chain.post.current_justified_checkpoint.epoch == 2
    yield _blocks(chain, "quorum_moves_epoch_checkpoint", 17)

    # A 32nd of the stake is just under two validators.
    for count, justified in ((1, TARGET), (2, JUSTIFIED)):
        chain = _at(33)
        chain.propose([_old(chain, range(20))])
        slashing = double_vote(chain, range(count))
        chain.propose([_old(chain, range(20, QUORUM))], vote_slashings=[slashing])
        yield _blocks(chain, f"quorum_with_{count}_slashed", justified)

    chain = _at(33)
    chain.propose([_old(chain, range(20))])
    chain.propose([_old(chain, [0], target=12)])
    chain.propose([_old(chain, range(20, QUORUM))])
    yield _blocks(chain, "interrupted", JUSTIFIED)

    chain = _at(33)
    chain.propose([chain.votes(32), _old(chain, range(QUORUM))])
    kept = [checkpoint.slot for checkpoint in chain.post.justified_slot_checkpoints]
    assert kept[-3:] == [JUSTIFIED, TARGET, 32]
    yield _blocks(chain, "beside_recent_quorum", 32)

    chain = _at(33)
    chain.propose([_old(chain, range(20))])
    chain.extend(1).propose()
    assert _pending(chain, chain.post) is None
    yield _blocks(chain, "pending_is_overtaken", 33)


def slots() -> Iterator[Case]:
    chain = _at(33, WONDERBOOM_WINDOW=2)
    chain.propose([_old(chain, range(20))])
    for name, slot, pending in (("outlasts_records", 73, set(range(20))), ("expires", 74, None)):
        post = chain.spec.advance_state(chain.post, slot)
        assert _pending(chain, post) == pending and post.slot_votes[0].slot > TARGET, name
        files = {"pre": chain.post, "slots": slot - 33, "post": post}
        yield Case(chain.spec, "sanity/slots", f"pending_proof_{name}", files)


JOBS: list[Job] = [valid_operations, invalid_operations, blocks, slots]
