"""Voting, slashing protection and carrying proofs, which have no vectors."""

from random import Random

from wonderboom_spec.chain import Chain, healthy_chain
from wonderboom_spec.genesis import genesis_state
from wonderboom_spec.loader import load_spec
from wonderboom_spec.operations import evidence, indexed_attestation


def test_honest_vote_is_matching() -> None:
    chain = healthy_chain(3).extend(1)
    spec = chain.spec
    store = spec.get_forkchoice_store(chain.post, chain.blocks[-1].message)
    spec.on_tick(store, 5 * int(spec.config.SLOT_DURATION_MS))
    assert spec.get_vote_data(store) == chain.skip().vote_data(5)


def test_slashable_votes_are_not_signed(chain: Chain) -> None:
    state = chain.state.copy()
    state.fork.epoch = 4
    votes = [evidence(chain, 40, 44, [0]).data]
    attestations = [indexed_attestation(chain, 2, 3, [0]).data]
    for source, target, is_safe in (
        (40, 44, True),
        (40, 45, True),
        (41, 44, False),
        (39, 45, False),
        (41, 43, False),
        (16, 32, True),
        (15, 32, False),
    ):
        data = evidence(chain, source, target, [0]).data
        assert chain.spec.is_safe_to_sign(state, data, votes, attestations) == is_safe


def test_a_higher_source_that_was_used_is_kept() -> None:
    chain = healthy_chain(3).extend(1)
    spec = chain.spec
    store = spec.get_forkchoice_store(chain.post, chain.blocks[-1].message)
    spec.on_tick(store, 6 * int(spec.config.SLOT_DURATION_MS))
    usual = spec.get_vote_data(store)
    lower, higher = (spec.SlotCheckpoint(slot=slot) for slot in (2, 4))
    assert spec.get_own_vote_data(store, [lower]) == usual
    kept = spec.get_own_vote_data(store, [lower, higher])
    assert (kept.source, kept.target) == (higher, usual.target)


def test_a_scattered_proof_is_carried_over_several_blocks() -> None:
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_CARRIED_VOTES=True)
    chain = Chain(spec, genesis_state(spec)).extend(4)
    store = spec.get_forkchoice_store(chain.post, chain.blocks[-1].message)
    spec.on_tick(store, 20 * int(spec.config.SLOT_DURATION_MS))
    spec.on_block(store, chain.propose())
    scattered = [chain.votes(5, range(first, first + 4)) for first in range(0, 44, 4)]
    spec.on_block(store, chain.branch().propose(scattered))

    chain.skip(10)
    assert spec.get_proof(store, chain.state, budget=5) == []
    for count, justified in ((8, 3), (3, 5), (0, 5)):
        votes = spec.get_block_votes(store, chain.state, [], [], 1000, Random(0))
        chain.propose(votes)
        assert (len(votes), chain.justified) == (count, justified)
