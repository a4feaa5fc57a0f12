"""epoch_processing/tree_weights and epoch_processing/justification_and_finalization."""

from collections.abc import Iterator

from wonderboom_spec.case import Case, Job
from wonderboom_spec.chain import Chain, healthy_chain
from wonderboom_spec.epoch_steps import epoch_end, epoch_step_case
from wonderboom_spec.genesis import ETH, MIXED, NEVER, genesis_state
from wonderboom_spec.operations import deposit


def tree_weights() -> Iterator[Case]:
    chain = healthy_chain(7, balances=MIXED)
    spec = chain.spec

    def case(name: str, chain: Chain, weights: tuple[int, ...]) -> Case:
        result = epoch_step_case(chain.spec, "tree_weights", name, epoch_end(chain))
        assert tuple(result.files["post_epoch"].tree_weights) == weights, name
        return result

    yield case("unchanged", chain, MIXED)
    inactive = genesis_state(spec, MIXED, {1: (0, 0), 2: (9, NEVER)})
    yield case("inactive_validators", Chain(spec, inactive), MIXED)

    state = chain.post.copy()
    state.balances[0] = 40 * ETH
    state.balances[4] = 3000 * ETH
    state.balances[9] = 0
    yield case("before_effective_balances_change", Chain(spec, state), MIXED)
    changed = (40, *MIXED[1:4], 2048, *MIXED[5:9], 0, *MIXED[10:])
    yield case(
        "after_effective_balances_change", Chain(spec, spec.advance_state(state, 8)), changed
    )

    requests = spec.ExecutionRequests(deposits=[deposit(chain, 64, 32), deposit(chain, 65, 50)])
    chain.propose([chain.votes(7)], execution_requests=requests)
    yield case("new_validators", chain.extend(3), (*MIXED, 32, 50))
    yield case("unchanged", healthy_chain(4, preset="mainnet", balances=MIXED), MIXED)


def justification_and_finalization() -> Iterator[Case]:
    # Each with the previous justified epoch before and after.
    chains = {
        "genesis_epoch": (healthy_chain(7), 0, 0),
        "second_epoch": (healthy_chain(15), 0, 1),
        "third_epoch": (healthy_chain(20), 1, 2),
        "nothing_justified_in_epoch": (healthy_chain(15).extend(8, signers=()), 1, 1),
        "fork_epoch": (healthy_chain(39, fork_epoch=4), 2, 4),
        "attestations_do_not_justify": (healthy_chain(31, fork_epoch=4).extend(2, ()), 2, 3),
        "epoch_without_votes": (healthy_chain(4, preset="mainnet", balances=MIXED), 0, 0),
    }
    # The last Fulu epoch reaches its quorum only through attestations included after the fork.
    late = healthy_chain(24, fork_epoch=4).skip(7)
    late.propose(attestations=[late.attestation(slot) for slot in range(24, 32)])
    chains["late_attestations_do_not_justify"] = (late, 2, 2)

    for name, (chain, before, after) in chains.items():
        case = epoch_step_case(chain.spec, "justification_and_finalization", name, epoch_end(chain))
        pre = case.files["pre"]
        post = case.files["post_epoch"]
        epochs = (pre.previous_justified_checkpoint.epoch, post.previous_justified_checkpoint.epoch)
        assert epochs == (before, after), name
        for field in ("current_justified_checkpoint", "finalized_checkpoint", "justification_bits"):
            assert getattr(pre, field) == getattr(post, field), name
        yield case


JOBS: list[Job] = [tree_weights, justification_and_finalization]
