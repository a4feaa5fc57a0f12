"""fork/fork: the upgrade of a Fulu state."""

from collections.abc import Iterator

from wonderboom_spec.case import Case, Job
from wonderboom_spec.chain import Chain, healthy_chain
from wonderboom_spec.genesis import EQUAL, MIXED, NEVER, genesis_state
from wonderboom_spec.loader import Spec, State, load_spec
from wonderboom_spec.operations import deposit, double_attestation


def _case(spec: Spec, name: str, pre: State, justified: int, finalized: int) -> Case:
    post = spec.upgrade_to_wonderboom(pre)
    assert [checkpoint.slot for checkpoint in post.justified_slot_checkpoints] == [justified], name
    assert post.finalized_slot_checkpoint.slot == finalized, name
    assert post.fork.epoch == post.next_unsettled_epoch == spec.config.WONDERBOOM_FORK_EPOCH
    return Case(spec, "fork/fork", name, {"pre": pre, "post": post})


def _chain_case(chain: Chain, name: str, justified: int, finalized: int) -> Case:
    pre = chain.post.copy()
    chain.spec.fulu.process_slots(pre, chain.fork_slot)
    return _case(chain.spec, name, pre, justified, finalized)


def cases() -> Iterator[Case]:
    at_genesis = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0)
    for name, balances in (("genesis", EQUAL), ("genesis_unequal_balances", MIXED)):
        yield _case(at_genesis, name, genesis_state(load_spec("minimal"), balances), 0, 0)

    yield _chain_case(healthy_chain(7, fork_epoch=1), "nothing_justified", 0, 0)
    yield _chain_case(healthy_chain(31, fork_epoch=4), "finalizing", 24, 16)
    yield _chain_case(healthy_chain(24, fork_epoch=4), "last_epoch_empty", 16, 0)

    busy = healthy_chain(26, fork_epoch=4)
    busy.propose(
        attestations=[busy.attestation(26)],
        attester_slashings=[double_attestation(busy, [5, 6])],
        execution_requests=busy.spec.ExecutionRequests(deposits=[deposit(busy, 64, 32)]),
    )
    yield _chain_case(busy.extend(4), "slashings_and_pending_deposit", 24, 16)

    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=8)
    idle = Chain(spec, genesis_state(spec, MIXED, {1: (0, 3), 2: (9, NEVER)}))
    yield _chain_case(idle, "leak_and_inactive_validators", 0, 0)


JOBS: list[Job] = [cases]
