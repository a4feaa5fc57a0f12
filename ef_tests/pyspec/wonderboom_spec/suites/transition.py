"""transition/core: chains of blocks that cross the fork."""

from collections.abc import Iterator

from wonderboom_spec import operations
from wonderboom_spec.case import Case, Job, blocks_case
from wonderboom_spec.chain import Chain, healthy_chain
from wonderboom_spec.genesis import MIXED, genesis_state
from wonderboom_spec.loader import Ssz, load_spec

HANDLER = "transition/core"


def _case(chain: Chain, name: str, justified: int, finalized: int) -> Case:
    assert not isinstance(chain.pre, chain.spec.BeaconState)
    outcome = (chain.justified, chain.finalized)
    assert outcome == (justified, finalized), f"{name}: {outcome}"
    return blocks_case(chain, HANDLER, name)


def _start(slot: int = 29) -> Chain:
    """The fork is at slot 32. Fulu leaves slot 24 justified and slot 16 finalized."""
    return healthy_chain(slot, fork_epoch=4)


def valid() -> Iterator[Case]:
    yield _case(_start().extend(3), "to_first_block", 24, 16)
    yield _case(_start().extend(4), "first_link_finalizes_nothing", 32, 16)
    yield _case(_start().extend(5), "first_finalized_slot", 33, 32)
    yield _case(_start().extend(20), "to_first_settlement", 48, 47)
    yield _case(_start().extend(2).skip().extend(2), "first_slot_empty", 33, 32)
    yield _case(_start().extend(1).skip().extend(3), "last_fulu_slot_empty", 33, 32)
    yield _case(_start().extend(1).skip(10).extend(2), "fork_epoch_empty", 41, 40)
    yield _case(_start().extend(20, signers=()), "nobody_votes", 24, 16)

    chain = _start(24).extend(1).skip(6)
    chain.propose(attestations=[chain.attestation(slot) for slot in range(25, 29)])
    chain.extend(6).propose([chain.votes(38)], attestations=[chain.attestation(31)])
    yield _case(chain.extend(2), "attestations_throughout_fork_epoch", 40, 39)

    chain = _start()
    chain.propose(attester_slashings=[operations.double_attestation(chain, [1])])
    chain.extend(3).propose(cross_fork_slashings=[operations.surround_across_fork(chain, [1, 2])])
    assert operations.slashed(chain.post) == {1, 2}
    yield _case(chain.extend(15), "slashings_on_both_sides", 48, 47)

    yield _case(healthy_chain(5, fork_epoch=1).extend(12), "fork_before_any_justification", 16, 15)

    for mode in ("sliding", "fixed"):
        spec = load_spec(
            "minimal", WONDERBOOM_FORK_EPOCH=7, WONDERBOOM_WINDOW=12, WONDERBOOM_WINDOW_MODE=mode
        )
        chain = Chain(spec, spec.advance_state(genesis_state(spec, MIXED), 52))
        assert spec.is_in_inactivity_leak(chain.pre)
        yield _case(chain.extend(37, signers=range(50)), f"fork_ends_a_leak_{mode}", 88, 87)


def invalid() -> Iterator[Case]:
    def case(chain: Chain, name: str, block: Ssz, error: str) -> Case:
        return blocks_case(chain, HANDLER, f"invalid_{name}", chain.sign_block(block), error)

    chain = _start().extend(1)
    yield case(chain, "wonderboom_block_before_fork", chain.draft(chain.spec), "WrongFork")
    chain.extend(1)
    spec = chain.spec
    yield case(chain, "fulu_block_at_fork", chain.draft(spec.fulu), "WrongFork")

    early = chain.aggregate(chain.vote_data(31, source=spec.get_latest_justified(chain.state)))
    yield case(chain, "vote_before_fork", chain.draft(vote_aggregates=[early]), "VoteBeforeFork")

    signed = chain.branch().propose()
    proposer = [signed.message.proposer_index]
    signed.signature = chain.sign(proposer, signed.message, spec.DOMAIN_BEACON_PROPOSER, 3)
    yield blocks_case(chain, HANDLER, "invalid_fulu_fork_version", signed, "InvalidSignature")

    chain.extend(1)
    block = chain.draft(attestations=[chain.attestation(32)])
    yield case(chain, "attestation_after_fork", block, "AttestationAfterFork")


JOBS: list[Job] = [valid, invalid]
