"""sanity/slots and sanity/blocks."""

from collections.abc import Iterator
from functools import partial
from random import Random

from wonderboom_spec import operations
from wonderboom_spec.case import Case, Job, blocks_case
from wonderboom_spec.chain import DIFFERENCE, UNKNOWN_ROOT, Chain, healthy_chain
from wonderboom_spec.genesis import MIXED, NEVER, genesis_state
from wonderboom_spec.keys import sign
from wonderboom_spec.loader import Ssz, load_spec
from wonderboom_spec.operations import double_vote, slashed
from wonderboom_spec.tree_run import run_tree


def _slots(chain: Chain, name: str, slots: int) -> Case:
    post = chain.spec.advance_state(chain.post, chain.post.slot + slots)
    kept = [votes.slot for votes in post.slot_votes]
    assert kept == list(range(post.slot - len(kept), post.slot)), name
    files = {"pre": chain.post, "slots": slots, "post": post}
    return Case(chain.spec, "sanity/slots", name, files)


def _blocks(chain: Chain, name: str) -> Case:
    return blocks_case(chain, "sanity/blocks", name)


def _invalid(chain: Chain, name: str, error: str, **body: object) -> Case:
    block = chain.sign_block(chain.draft(**body))
    return blocks_case(chain, "sanity/blocks", f"invalid_{name}", block, error)


def slots() -> Iterator[Case]:
    yield _slots(healthy_chain(0), "one_from_genesis", 1)
    yield _slots(healthy_chain(0), "epoch_from_genesis", 8)
    yield _slots(healthy_chain(12), "one_after_block", 1)
    yield _slots(healthy_chain(15), "over_epoch_boundary", 1)
    yield _slots(healthy_chain(32, fork_epoch=4), "over_end_of_fork_epoch", 17)
    leak = _slots(healthy_chain(12, balances=MIXED), "into_leak", 100)
    assert leak.spec.is_in_inactivity_leak(leak.post) and leak.post.slot_votes[0].slot > 0
    yield leak
    for mode, k, kept in (("sliding", 1, 8), ("fixed", 1, 8), ("fixed", 20, 27)):
        spec = load_spec(
            "minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_WINDOW=k, WONDERBOOM_WINDOW_MODE=mode
        )
        case = _slots(Chain(spec, genesis_state(spec)).extend(3), f"{mode}_{k}_drops_old_votes", 45)
        assert len(case.post.slot_votes) == kept
        yield case


def blocks() -> Iterator[Case]:
    yield _blocks(healthy_chain(0).extend(1), "first_block")
    yield _blocks(healthy_chain(12).extend(1, signers=()), "no_votes")
    yield _blocks(healthy_chain(12).extend(1), "all_votes")
    yield _blocks(healthy_chain(12).skip(3).extend(1), "over_empty_slots_and_epoch")
    yield _blocks(healthy_chain(12).skip(30).extend(3), "after_empty_epochs")

    chain = healthy_chain(12, balances=MIXED)
    sync = operations.sync_aggregate(chain, [i % 5 != 0 for i in range(32)])
    chain.propose([chain.votes(12)], sync_aggregate=sync)
    yield _blocks(chain, "votes_and_sync_aggregate")

    chain = healthy_chain(12)
    data = chain.vote_data(12)
    groups = [range(4 * i, 4 * i + 4) for i in range(16)]
    rest = [chain.aggregate(data, groups[i], DIFFERENCE, groups[i - 1]) for i in range(1, 16)]
    chain.propose([chain.votes(12, groups[0]), *rest])
    assert chain.justified == 12
    yield _blocks(chain, "sixteen_aggregates")

    chain = healthy_chain(34, fork_epoch=4)
    chain.propose(
        [chain.votes(34)],
        proposer_slashings=[operations.double_proposal(chain, 1)],
        attester_slashings=[operations.double_attestation(chain, [2, 3])],
        attestations=[chain.attestation(31)],
        vote_slashings=[double_vote(chain, [3, 4, 5])],
        cross_fork_slashings=[operations.surround_across_fork(chain, [5, 6])],
    )
    assert slashed(chain.post) == {1, 2, 3, 4, 5, 6}
    yield _blocks(chain, "every_kind_of_slashing")

    chain = healthy_chain(8, balances=MIXED)
    requests = chain.spec.ExecutionRequests(deposits=[operations.deposit(chain, 64, 32)])
    chain.propose([chain.votes(8)], execution_requests=requests)
    while 64 not in chain.active(chain.slot - 2):
        chain.extend(1)
    assert chain.spec.get_slot_votes(chain.post, chain.slot - 2).matching[64]
    yield _blocks(chain, "new_validator_votes")


def packed_from_tree() -> Iterator[Case]:
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_FANOUT=32)
    chain = Chain(spec, genesis_state(spec, (32,) * 70)).extend(2).branch()
    data = chain.vote_data(2)
    rng = Random(0)
    votes = {data: range(60), chain.vote_data(2, root=UNKNOWN_ROOT): range(60, 70)}
    offers = spec.get_offers(run_tree(spec, chain.state, 2, votes, rng), rng)
    budget = spec.get_bitmap_budget(chain.state)
    chain.propose(spec.pack_votes(chain.state, offers, [], budget, rng))
    assert chain.justified == 2 and all(spec.get_slot_votes(chain.post, 2).included)
    yield _blocks(chain, "split_votes_packed_from_tree")


def invalid_blocks() -> Iterator[Case]:
    chain = healthy_chain(34, fork_epoch=4)
    spec = chain.spec
    good = chain.branch().propose([chain.votes(34)]).message

    block = good.copy()
    block.state_root = UNKNOWN_ROOT
    name = "invalid_state_root"
    error = "WrongStateRoot"
    yield blocks_case(chain, "sanity/blocks", name, chain.sign_block(block), error)
    signed = spec.SignedBeaconBlock(message=good, signature=sign([0], UNKNOWN_ROOT))
    yield blocks_case(chain, "sanity/blocks", "invalid_signature", signed, "InvalidSignature")

    forged = chain.votes(34, [1])
    forged.signature = chain.votes(34, [2]).signature
    yield _invalid(chain, "vote_signature", "InvalidSignature", vote_aggregates=[forged])
    attestations = [chain.attestation(34)]
    yield _invalid(chain, "attestation", "AttestationAfterFork", attestations=attestations)
    for name, first in (
        ("attester", {"attester_slashings": [operations.double_attestation(chain, [5])]}),
        ("cross_fork", {"cross_fork_slashings": [operations.surround_across_fork(chain, [5])]}),
    ):
        body = {"vote_slashings": [double_vote(chain, [5])], **first}
        yield _invalid(chain, f"vote_and_{name}_slashing_of_one", "NobodySlashable", **body)

    # Neither evidence nor the parent block provides a previous aggregate.
    yield _invalid(
        chain,
        "difference_first",
        "NoPreviousAggregate",
        vote_slashings=[double_vote(chain, [5])],
        vote_aggregates=[chain.aggregate(chain.vote_data(34), [5], DIFFERENCE)],
    )
    fresh = healthy_chain(33, fork_epoch=4).extend(1, signers=())
    early = fresh.aggregate(fresh.vote_data(34, source=fresh.vote_data(33).target))
    error = "VoteSourceNotJustified"
    yield _invalid(fresh, "source_before_judging", error, vote_aggregates=[fresh.votes(33), early])


def sized_votes(chain: Chain, aggregate: Ssz, size: int) -> Ssz:
    """The same vote, from as many validators as make an array bitmap of `size` bytes."""
    spec = chain.spec
    header, run_keys = (9, set[int]()) if size % 2 else (16, None)
    signers = set(range((size - header) // 2))
    sized = chain.aggregate(aggregate.data, signers)
    sized.participants = spec.write_bitmap(spec.split_containers(signers), run_keys)
    assert len(sized.participants) == size
    return sized


def bitmap_budget(name: str, registry: int, budget: int) -> Iterator[Case]:
    """Only a few thousand validators are active, which is enough to fill sixteen bitmaps."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=2)
    lifetimes = dict.fromkeys(range(2060, registry), (99, NEVER))
    fulu_state = genesis_state(spec, (32,) * registry, lifetimes)
    # Epoch processing is slow for so many validators, and the budget does not depend on it.
    fulu_state.slot = 16
    chain = Chain(spec, spec.upgrade_to_wonderboom(fulu_state))
    assert spec.get_bitmap_budget(chain.state) == budget

    evidence = {
        "vote_slashings": [double_vote(chain, [5])],
        "cross_fork_slashings": [operations.surround_across_fork(chain, [6])],
    }
    votes = chain.votes(16)
    aggregates = [sized_votes(chain, votes, budget // 16)] * 15
    left = budget - spec.count_bitmap_bytes(
        spec.BeaconBlockBody(vote_aggregates=aggregates, **evidence)
    )
    over = [*aggregates, sized_votes(chain, votes, left + 1)]
    yield _invalid(chain, f"{name}_exceeded", "BitmapsTooLarge", vote_aggregates=over, **evidence)
    chain.propose([*aggregates, sized_votes(chain, votes, left)], **evidence)
    yield _blocks(chain, f"{name}_filled")


def mainnet() -> Iterator[Case]:
    chain = healthy_chain(4, preset="mainnet", balances=MIXED)
    yield _slots(chain, "two_slots", 2)
    chain.skip(25).extend(5)
    assert (chain.justified, chain.finalized, chain.post.finalized_checkpoint.epoch) == (33, 32, 1)
    yield _blocks(chain, "finality_over_epoch_boundary")


JOBS: list[Job] = [
    partial(bitmap_budget, "scaled_bitmap_budget", 58375, 65671),
    partial(bitmap_budget, "smallest_bitmap_budget", 2060, 65536),
    slots,
    blocks,
    packed_from_tree,
    invalid_blocks,
    mainnet,
]
