"""operations/attestation: Fulu's attestations in a Wonderboom state."""

from collections.abc import Iterator

from wonderboom_spec.case import Case, Job, operation_case
from wonderboom_spec.chain import UNKNOWN_ROOT, Chain, healthy_chain
from wonderboom_spec.loader import Ssz

SOURCE = 1
TARGET = 2
HEAD = 4


def _valid(chain: Chain, name: str, attestation: Ssz, flags: int) -> Case:
    case = operation_case(chain, "attestation", name, attestation)
    for index in chain.spec.get_attesting_indices(case.post, attestation):
        assert case.post.previous_epoch_participation[index] == flags, name
    return case


def _invalid(chain: Chain, name: str, attestation: Ssz, error: str) -> Case:
    return operation_case(chain, "attestation", f"invalid_{name}", attestation, error)


def cases() -> Iterator[Case]:
    chain = healthy_chain(31, fork_epoch=4)
    yield _valid(chain, "in_first_slot", chain.attestation(31), SOURCE | TARGET | HEAD)
    yield _valid(chain, "already_included", chain.attestation(30), SOURCE | TARGET | HEAD)
    yield _valid(chain, "wrong_target", chain.attestation(31, root=UNKNOWN_ROOT), SOURCE)
    current = chain.attestation(31, source=chain.state.current_justified_checkpoint)
    yield _invalid(chain, "first_vote_source", current, "WrongAttestationSource")

    chain.propose()
    yield _valid(chain, "in_second_slot", chain.attestation(31), SOURCE | TARGET)
    yield _invalid(chain, "for_fork_epoch", chain.attestation(32), "AttestationAfterFork")

    chain.extend(6)
    assert chain.state.finalized_checkpoint.epoch == 4
    yield _valid(chain, "source_frozen_while_votes_finalize", chain.attestation(31), TARGET)
    moved = chain.attestation(31, source=chain.state.current_justified_checkpoint)
    yield _invalid(chain, "source_justified_by_votes", moved, "WrongAttestationSource")

    chain.extend(1)
    yield _invalid(chain, "for_fork_epoch_in_next", chain.attestation(39), "AttestationAfterFork")
    genesis = healthy_chain(1)
    yield _invalid(genesis, "fork_at_genesis", genesis.attestation(1), "AttestationAfterFork")


JOBS: list[Job] = [cases]
