"""finality/finality: which slots a chain of blocks justifies and finalizes."""

from collections.abc import Iterator
from functools import partial

from wonderboom_spec.case import Case, Job, blocks_case
from wonderboom_spec.chain import UNKNOWN_ROOT, Chain, healthy_chain
from wonderboom_spec.genesis import MIXED, NEVER, genesis_state
from wonderboom_spec.loader import load_spec
from wonderboom_spec.operations import double_vote

# Of 64 equal validators.
QUORUM = range(43)
SHORT = range(42)


def _case(chain: Chain, name: str, justified: int, finalized: int) -> Case:
    outcome = (chain.justified, chain.finalized)
    assert outcome == (justified, finalized), f"{name}: {outcome}"
    assert chain.post.current_justified_checkpoint.epoch == justified // 8
    assert chain.post.finalized_checkpoint.epoch == finalized // 8
    return blocks_case(chain, "finality/finality", name)


def _start() -> Chain:
    """At slot 13. Slot 11 is justified and slot 10 finalized."""
    return healthy_chain(12)


def quorums() -> Iterator[Case]:
    yield _case(healthy_chain(0).extend(2), "first_link_finalizes_nothing", 1, 0)
    yield _case(healthy_chain(0).extend(3), "first_finalized_slot", 2, 1)
    yield _case(_start().extend(14), "healthy_chain_trails_by_two", 25, 24)
    yield _case(_start().extend(1, QUORUM), "smallest_quorum", 12, 11)
    yield _case(_start().extend(1, SHORT), "one_vote_short", 11, 10)

    whales = healthy_chain(12, balances=MIXED)
    yield _case(whales.branch().extend(2, range(3)), "three_validators_hold_a_quorum", 13, 12)
    yield _case(whales.branch().extend(2, range(2, 64)), "most_validators_lack_a_quorum", 11, 10)

    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0)
    thirds = Chain(spec, genesis_state(spec, (32,) * 63))
    yield _case(thirds.extend(3, range(42)), "exactly_two_thirds", 2, 1)

    chain = _start()
    chain.propose([chain.votes(12, range(30))])
    chain.propose([chain.votes(12, range(30, 43))])
    yield _case(chain, "quorum_split_over_blocks", 12, 11)
    chain = _start()
    chain.propose([chain.votes(12, range(30)), chain.votes(12, range(10, 42))])
    yield _case(chain, "repeated_votes_count_once", 11, 10)

    chain = _start()
    chain.propose([chain.aggregate(chain.vote_data(12, root=UNKNOWN_ROOT))])
    yield _case(chain, "wrong_target_does_not_justify", 11, 10)
    chain = _start()
    older = chain.state.justified_slot_checkpoints[5]
    chain.propose([chain.aggregate(chain.vote_data(12, source=older))])
    yield _case(chain, "source_older_than_finalized_does_not_justify", 11, 10)


def timing() -> Iterator[Case]:
    yield _case(_start().extend(1, ()).extend(12, delay=2), "always_a_slot_late", 23, 21)
    yield _case(_start().extend(7, ()).extend(24, delay=8), "always_as_late_as_possible", 35, 27)

    chain = _start().extend(1, ()).extend(1)
    yield _case(chain, "gap_justifies_without_finalizing", 13, 10)
    chain.propose([chain.votes(12)])
    yield _case(chain, "filling_the_gap_finalizes", 13, 11)

    chain = _start()
    for _ in range(6):
        chain.extend(1, ()).extend(1)
    yield _case(chain, "alternate_slots_never_finalize", 23, 10)
    yield _case(chain.extend(1), "adjacent_slots_resume_finality", 24, 23)

    for name, order in (("oldest_first", (12, 13, 14)), ("newest_first", (14, 13, 12))):
        chain = _start().extend(2, ())
        chain.propose([chain.votes(slot) for slot in order])
        yield _case(chain, f"backlog_in_one_block_{name}", 14, 11)
        chain = _start().extend(2, ())
        for slot in order:
            chain.propose([chain.votes(slot)])
        yield _case(chain, f"backlog_over_blocks_{name}", 14, 11)

    chain = _start().skip(2)
    chain.propose([chain.votes(slot) for slot in (12, 13, 14)])
    yield _case(chain.extend(1), "empty_slots_are_justified", 15, 14)
    chain = healthy_chain(15).skip(1)
    chain.propose([chain.votes(15), chain.votes(16)])
    yield _case(chain.extend(1), "epoch_starts_with_empty_slot", 17, 16)
    assert chain.post.finalized_checkpoint.root == chain.vote_data(15).target.root

    chain = _start().extend(2, ())
    chain.propose([chain.votes(13), chain.votes(14)])
    chain.extend(1).propose([chain.votes(12)])
    yield _case(chain, "old_link_does_not_move_finality_back", 15, 14)


def changing_stake() -> Iterator[Case]:
    chain = _start()
    chain.propose([chain.votes(12, QUORUM)], vote_slashings=[double_vote(chain, [0])])
    yield _case(chain, "slashed_in_same_block_does_not_count", 11, 10)

    chain = _start().extend(1, SHORT)
    chain.propose([chain.votes(12, [42])], vote_slashings=[double_vote(chain, [0])])
    yield _case(chain, "slashed_after_voting_does_not_count", 11, 10)

    chain = _start().extend(1, ()).extend(1, QUORUM)
    chain.propose([chain.votes(12)], vote_slashings=[double_vote(chain, [0])])
    yield _case(chain, "justified_slot_outlives_its_quorum", 13, 11)

    # Slot 13 has the source 11, and slot 14 the source 12. Only the second link loses its quorum.
    chain = _start().extend(1, ())
    chain.propose([chain.votes(12)])
    chain.propose([chain.votes(14, QUORUM)])
    chain.propose([chain.votes(13)], vote_slashings=[double_vote(chain, [0])])
    yield _case(chain, "link_without_quorum_finalizes_nothing", 14, 11)

    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0)
    for name, lifetimes, voters, outcome in (
        ("exits_complete_a_quorum", dict.fromkeys((62, 63), (0, 1)), SHORT, (6, 5)),
        ("exited_voters_still_count", dict.fromkeys((0, 1), (0, 1)), SHORT, (6, 5)),
        ("activations_raise_the_quorum", dict.fromkeys((62, 63), (1, NEVER)), range(41), (5, 4)),
    ):
        chain = Chain(spec, genesis_state(spec, lifetimes=lifetimes)).extend(6).branch()
        chain.extend(1, voters)
        assert chain.justified == 5
        # Slot 8 is in the next epoch, where slot 6's quorum is checked again.
        chain.propose([chain.votes(6, [41])])
        yield _case(chain, name, *outcome)


def leak(name: str, votes_once_per_window: bool) -> Iterator[Case]:
    """Two fifths of the stake stop voting, or all but stop, and later come back."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_WINDOW=16)
    honest = range(38)
    lazy = range(38, 64)
    chain = Chain(spec, genesis_state(spec)).extend(4).branch()
    while chain.slot < 66:
        is_all = votes_once_per_window and chain.slot % 16 == 0
        chain.extend(1, None if is_all else honest)
    scores = chain.post.inactivity_scores
    assert spec.is_in_inactivity_leak(chain.post)
    assert all(scores[i] == 0 for i in honest) and all(scores[i] > 0 for i in lazy)
    yield _case(chain, f"leak_with_{name}", 63 if votes_once_per_window else 3, 2)

    chain = chain.branch().extend(15)
    assert not any(chain.post.inactivity_scores)
    yield _case(chain, f"recovery_from_{name}", 79, 78)


JOBS: list[Job] = [
    quorums,
    timing,
    changing_stake,
    partial(leak, "offline_stake", False),
    partial(leak, "free_riders", True),
]
