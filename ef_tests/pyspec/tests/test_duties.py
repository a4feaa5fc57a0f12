"""Voting and slashing protection, which have no vectors."""

from wonderboom_spec.chain import Chain, healthy_chain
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
