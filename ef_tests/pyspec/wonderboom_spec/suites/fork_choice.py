"""fork_choice/get_head and fork_choice/on_block: one rule of the fork choice in each case."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from wonderboom_spec.case import Case, Job
from wonderboom_spec.chain import DIFFERENCE, UNKNOWN_ROOT, Chain, healthy_chain
from wonderboom_spec.genesis import EQUAL, MIXED, genesis_state
from wonderboom_spec.loader import Ssz
from wonderboom_spec.operations import double_vote
from wonderboom_spec.scenario import Scenario, root_of

# A third of a minimal slot, in milliseconds: too late for the boost.
LATE = 2000
Script = Callable[[Scenario, Chain], None]


def _vote(scenario: Scenario, chain: Chain, slot: int, signers: Iterable[int]) -> None:
    """`signers` vote in `slot` for the last block of `chain`."""
    source = chain.spec.get_latest_justified(chain.post)
    data = chain.vote_data(
        slot, root=root_of((chain.blocks or [scenario.anchor])[-1]), source=source
    )
    scenario.votes(chain.aggregate(data, signers))


def _rivals(chain: Chain) -> tuple[Chain, Chain]:
    """Two branches with one block each in the next slot, the lower root first."""
    branches = [chain.branch(), chain.branch()]
    for number, branch in enumerate(branches):
        branch.propose(graffiti=bytes([number]) * 32)
    low, high = sorted(branches, key=lambda branch: root_of(branch.blocks[0]))
    return low, high


def _import_rivals(s: Scenario, chain: Chain, now: int) -> tuple[Chain, Chain, Ssz, Ssz]:
    low, high = _rivals(chain)
    s.tick(now, LATE)
    s.blocks(low.blocks[0], high.blocks[0])
    return low, high, low.blocks[0], high.blocks[0]


# In every script, the anchor is at slot 4.


def anchor_alone(s: Scenario, chain: Chain) -> None:
    s.tick(20)
    s.expect(s.anchor)
    s.expect_slots(4, 4)


def higher_root_wins_tie(s: Scenario, chain: Chain) -> None:
    low, high, _, high_block = _import_rivals(s, chain, 6)
    s.expect(high_block)
    _vote(s, low, 5, [1])
    _vote(s, high, 5, [2])
    s.expect(high_block)


def block_wins_tie_with_empty_slot(s: Scenario, chain: Chain) -> None:
    built = chain.branch().extend(1)
    s.tick(6)
    s.blocks(*built.blocks)
    _vote(s, chain, 5, range(10))
    s.expect(s.anchor)
    _vote(s, built, 5, range(10, 20))
    s.expect(built.blocks[0])


def earlier_block_wins_tie_with_later(s: Scenario, chain: Chain) -> None:
    early = chain.branch().propose()
    later = chain.branch().skip().propose()
    s.tick(7)
    s.blocks(later, early)
    s.expect(early)


def old_votes_say_nothing_of_later_slots(s: Scenario, chain: Chain) -> None:
    block = chain.branch().skip().propose()
    s.tick(7)
    _vote(s, chain, 5, range(64))
    s.blocks(block)
    s.expect(block)


def empty_slot_pools_later_branches(s: Scenario, chain: Chain) -> None:
    first, second, third = (chain.branch().skip(n).extend(1, signers=()) for n in range(3))
    s.tick(8)
    s.blocks(*first.blocks, *second.blocks, *third.blocks)
    _vote(s, first, 7, range(10))
    _vote(s, second, 7, range(10, 17))
    s.expect(first.blocks[0])
    _vote(s, third, 7, range(17, 23))
    s.expect(second.blocks[0])


def latest_message_needs_higher_slot(s: Scenario, chain: Chain) -> None:
    low, high, low_block, high_block = _import_rivals(s, chain, 8)
    _vote(s, low, 6, [1])
    for slot in (5, 6):
        _vote(s, high, slot, [1])
        s.expect(low_block)
    _vote(s, high, 7, [1])
    s.expect(high_block)


def votes_of_current_slot_are_ignored(s: Scenario, chain: Chain) -> None:
    low, _, low_block, high_block = _import_rivals(s, chain, 5)
    _vote(s, low, 5, [1])
    s.tick(6)
    s.expect(high_block)
    _vote(s, low, 5, [1])
    s.expect(low_block)


def uncountable_votes_leave_latest_message(s: Scenario, chain: Chain) -> None:
    low, high, low_block, _ = _import_rivals(s, chain, 9)
    _vote(s, low, 5, [1])
    s.blocks(high.skip(2).propose())
    _vote(s, high, 7, [1])
    s.votes(low.aggregate(low.vote_data(5, root=UNKNOWN_ROOT), [2]))
    unknown = low.branch().extend(1, signers=())
    _vote(s, unknown, 8, [1])
    s.expect(low_block)


def stake_outweighs_numbers(s: Scenario, chain: Chain) -> None:
    low, high, low_block, high_block = _import_rivals(s, chain, 6)
    _vote(s, low, 5, [0])
    _vote(s, high, 5, range(8, 64))
    s.expect(low_block)
    _vote(s, high, 5, [3])
    s.expect(high_block)


def slashed_on_any_branch_weighs_nothing(s: Scenario, chain: Chain) -> None:
    low, high, low_block, _ = _import_rivals(s, chain, 7)
    _vote(s, low, 5, [1, 2])
    _vote(s, high, 5, [3])
    s.expect(low_block)
    s.blocks(high.propose(vote_slashings=[double_vote(high, [1, 2])]))
    s.expect(high.blocks[-1])


def weights_are_from_justified_state(s: Scenario, chain: Chain) -> None:
    low, high, low_block, _ = _import_rivals(s, chain, 10)
    _vote(s, low, 5, [LEAVER])
    _vote(s, high.skip(3), 9, [JOINER])
    s.expect(low_block)
    _vote(s, low.skip(3), 9, [1])
    _vote(s, high, 9, [2])
    s.expect(low_block)


def _contest(
    s: Scenario, chain: Chain, milliseconds: int, pro: int, contra: int
) -> tuple[Ssz, Ssz]:
    """Block 5 has `pro` votes and `contra` against it. Block 6 passes it over. Returns both."""
    early = chain.branch().extend(1)
    rival = chain.branch().skip().propose()
    s.tick(6, milliseconds)
    s.blocks(*early.blocks, rival)
    _vote(s, early, 5, range(pro))
    _vote(s, chain, 5, range(pro, pro + contra))
    return early.blocks[0], rival


def boost_lasts_one_slot(s: Scenario, chain: Chain) -> None:
    # The boost is 40% of 64 validators: 25.6.
    early, timely = _contest(s, chain, LATE - 1, 44, 20)
    s.expect(timely)
    s.tick(6, 5999)
    s.expect(timely)
    s.tick(7)
    s.expect(early)


def votes_outweigh_boost(s: Scenario, chain: Chain) -> None:
    early, _ = _contest(s, chain, 0, 45, 19)
    s.expect(early)


def boost_is_a_share_of_the_voting_stake(s: Scenario, chain: Chain) -> None:
    early, timely = _contest(s, chain, 0, 15, 6)
    s.expect(early)
    _vote(s, chain, 5, [63])
    s.expect(timely)


def _boost_after_slot_7(s: Scenario, chain: Chain, others: int) -> None:
    """Block 7 leads by nine of the 21 votes of its slot. 20 more last voted in slot `others`."""
    early = chain.branch().skip(2).extend(1, signers=())
    timely = chain.branch().skip(3).propose()
    s.tick(8)
    s.blocks(*early.blocks, timely)
    _vote(s, early, 7, range(15))
    _vote(s, chain, 7, range(15, 21))
    _vote(s, chain, others, range(21, 41))
    s.expect(early.blocks[0])
    _vote(s, chain, others, range(41, 44))
    s.expect(timely if others == 6 else early.blocks[0])


def boost_follows_the_fullest_recent_slot(s: Scenario, chain: Chain) -> None:
    _boost_after_slot_7(s, chain, others=6)


def old_votes_add_no_boost(s: Scenario, chain: Chain) -> None:
    _boost_after_slot_7(s, chain, others=5)


def no_boost_at_a_third(s: Scenario, chain: Chain) -> None:
    early, _ = _contest(s, chain, LATE, 33, 31)
    s.expect(early)


def only_first_timely_block_is_boosted(s: Scenario, chain: Chain) -> None:
    low, high = _rivals(chain)
    s.tick(5)
    s.blocks(*low.blocks, *high.blocks)
    s.expect(low.blocks[0])
    s.tick(6)
    s.expect(high.blocks[0])


def late_block_with_the_latest_quorum_is_not_the_head(s: Scenario, chain: Chain) -> None:
    parent = chain.propose()
    late = chain.branch().extend(1).blocks[0]
    s.tick(7)
    s.blocks(parent, late)
    _vote(s, chain, 6, range(64))
    s.expect(parent)
    s.expect_slots(5, 4)
    s.blocks(chain.skip().propose([chain.votes(5)]))
    s.expect(chain.blocks[-1])


def head_need_not_be_a_leaf(s: Scenario, chain: Chain) -> None:
    chain.extend(2)
    s.tick(8)
    s.blocks(*chain.blocks, chain.branch().propose())
    _vote(s, chain, 7, range(10))
    s.expect(chain.blocks[-1])
    s.expect_slots(5, 4)


def justified_empty_slot_excludes_its_block(s: Scenario, chain: Chain) -> None:
    built = chain.branch().extend(1)
    s.tick(8)
    s.blocks(*built.blocks)
    _vote(s, built, 7, range(64))
    s.blocks(chain.skip().propose([chain.votes(5)]))
    s.expect(chain.blocks[-1])
    s.expect_slots(5, 4)


def healthy_blocks(s: Scenario, chain: Chain) -> None:
    for slot in range(5, 18):
        s.tick(slot, 500)
        s.blocks(chain.extend(1).blocks[-1])
        s.expect(chain.blocks[-1])
        s.expect_slots(max(4, slot - 1), max(4, slot - 2))


def votes_in_blocks_count(s: Scenario, chain: Chain) -> None:
    low, high, low_block, _ = _import_rivals(s, chain, 7)
    second = high.aggregate(low.vote_data(5), [2, 3], DIFFERENCE, [1])
    s.blocks(high.propose([high.votes(5, [1]), second]))
    s.expect(low_block)


def future_block(s: Scenario, chain: Chain) -> None:
    block = chain.propose()
    s.tick(4, 5999)
    s.invalid_block(block, "FutureSlot")
    s.tick(5)
    s.blocks(block)
    s.expect(block)


def unknown_parent(s: Scenario, chain: Chain) -> None:
    parent, child = chain.extend(2).blocks
    s.tick(7)
    s.invalid_block(child, "UnknownParent")
    s.blocks(parent, child)
    s.expect(child)


def invalid_block_changes_nothing(s: Scenario, chain: Chain) -> None:
    low, _, _, high_block = _import_rivals(s, chain, 6)
    s.invalid_block(low.sign_block(low.draft(vote_aggregates=[low.votes(5)])), "WrongStateRoot")
    s.expect(high_block)
    s.expect_slots(4, 4)


def conflicts_with_finality(s: Scenario, chain: Chain) -> None:
    """Slot 6 is finalized as empty, with the root of block 5."""
    s.tick(10)
    from_anchor = chain.branch().skip(4).propose()
    s.blocks(chain.extend(1).blocks[-1])
    in_finalized_slot = chain.branch().propose()
    after_it = chain.branch().skip(3).propose()
    chain.skip().propose([chain.votes(5), chain.votes(6)])
    s.blocks(*chain.extend(1).blocks[1:])
    s.expect_slots(7, 6)
    s.invalid_block(from_anchor, "NotFromFinalized")
    s.invalid_block(in_finalized_slot, "NotAfterFinalized")
    s.blocks(after_it)
    s.expect(chain.blocks[-1])


def finality_cuts_off_justified_branch(s: Scenario, chain: Chain) -> None:
    """Everyone votes on both branches, so the justified checkpoint can move back."""
    other = chain.branch().skip(4).extend(2, signers=()).extend(1)
    s.tick(13)
    s.blocks(*other.blocks)
    s.expect_slots(10, 4)
    s.blocks(*chain.extend(2).blocks)
    s.expect(other.blocks[-1])
    s.blocks(chain.extend(1).blocks[-1])
    s.expect_slots(6, 5)
    s.expect(chain.blocks[-1])
    s.invalid_block(other.propose(), "NotFromFinalized")


def higher_root_wins_among_justified(s: Scenario, chain: Chain) -> None:
    low, high, _, _ = _import_rivals(s, chain, 7)
    s.blocks(low.extend(1).blocks[-1])
    s.expect(low.blocks[-1])
    s.blocks(high.extend(1).blocks[-1])
    s.expect(high.blocks[-1])


def votes_for_cut_off_block_leave_latest_message(s: Scenario, chain: Chain) -> None:
    cut_off = chain.branch().skip().extend(1, signers=())
    s.tick(10)
    s.blocks(*cut_off.blocks, *chain.extend(3).blocks)
    low, _, low_block, _ = _import_rivals(s, chain, 10)
    _vote(s, low, 8, [1])
    _vote(s, cut_off, 9, [1])
    s.expect(low_block)


LEAVER = 62
JOINER = 63
SCRIPTS: dict[str, list[Script]] = {
    "get_head": [
        anchor_alone,
        higher_root_wins_tie,
        block_wins_tie_with_empty_slot,
        earlier_block_wins_tie_with_later,
        old_votes_say_nothing_of_later_slots,
        empty_slot_pools_later_branches,
        latest_message_needs_higher_slot,
        votes_of_current_slot_are_ignored,
        uncountable_votes_leave_latest_message,
        stake_outweighs_numbers,
        slashed_on_any_branch_weighs_nothing,
        weights_are_from_justified_state,
        boost_lasts_one_slot,
        votes_outweigh_boost,
        boost_is_a_share_of_the_voting_stake,
        boost_follows_the_fullest_recent_slot,
        old_votes_add_no_boost,
        no_boost_at_a_third,
        only_first_timely_block_is_boosted,
        late_block_with_the_latest_quorum_is_not_the_head,
        head_need_not_be_a_leaf,
        justified_empty_slot_excludes_its_block,
    ],
    "on_block": [
        healthy_blocks,
        votes_in_blocks_count,
        future_block,
        unknown_parent,
        invalid_block_changes_nothing,
        conflicts_with_finality,
        finality_cuts_off_justified_branch,
        higher_root_wins_among_justified,
        votes_for_cut_off_block_leave_latest_message,
    ],
}


def _anchor_chain(script: Script) -> Chain:
    chain = healthy_chain(3, balances=MIXED if script is stake_outweighs_numbers else EQUAL)
    if script is weights_are_from_justified_state:
        lifetimes = {LEAVER: (0, 1), JOINER: (1, 99)}
        chain = Chain(chain.spec, genesis_state(chain.spec, lifetimes=lifetimes)).extend(3)
    return chain.extend(1)


def cases(handler: str) -> Iterator[Case]:
    for script in SCRIPTS[handler]:
        chain = _anchor_chain(script)
        scenario = Scenario(chain)
        script(scenario, chain.branch())
        yield scenario.case(handler, script.__name__)


JOBS: list[Job] = [partial(cases, handler) for handler in SCRIPTS]
