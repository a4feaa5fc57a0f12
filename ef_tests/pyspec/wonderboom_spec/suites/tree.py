"""tree/fanout and tree/assignment: the shape of a slot's tree, and each validator's place in it."""

from collections.abc import Iterator
from itertools import pairwise

from wonderboom_spec.case import Case, Job
from wonderboom_spec.chain import healthy_chain
from wonderboom_spec.genesis import ETH, MIXED, NEVER, genesis_state
from wonderboom_spec.loader import Spec, State, load_spec


def _fanout(spec: Spec, name: str, count: int, expected_widths: list[int] | None = None) -> Case:
    fanout = spec.compute_fanout(count)
    widths = spec.compute_widths(count, fanout)
    deadlines = [spec.compute_deadline_ms(len(widths), level) for level in range(len(widths))]
    assert expected_widths in (None, widths), name
    assert deadlines[-1] == 2 * spec.config.SLOT_DURATION_MS // 3
    data = {"validators": count, "fanout": fanout, "widths": widths, "deadlines_ms": deadlines}
    return Case(spec, "tree/fanout", name, {"data": data})


def fanouts() -> Iterator[Case]:
    counts = (1, 32, 33, 64, 65, 1000, 4096, 16384, 100_000, 10**6, 2**20, 2_500_000, 2**22, 2**26)
    for preset in ("minimal", "mainnet"):
        for count in counts:
            yield _fanout(load_spec(preset), f"cost_model_{count}", count)

    for fanout, count, widths in (
        (256, 2**20, [4096, 256, 16]),
        (256, 2**20 + 1, [4097, 257, 17, 2]),
        (256, 4096, [16]),
        (256, 4097, [17, 2]),
        (32, 4096, [128, 64, 32, 16, 8, 4, 2]),
        (48, 1000, [21, 7, 3]),
        (4096, 1, [1]),
        (4096, 2**22, [1024, 4]),
    ):
        spec = load_spec("minimal", WONDERBOOM_FANOUT=fanout)
        yield _fanout(spec, f"fanout_{fanout}_of_{count}", count, widths)

    costs = {
        "one_core": {"CORES": 1},
        "many_cores": {"CORES": 64},
        "free_hops": {"HOP_NS": 0},
        "slow_hops": {"HOP_NS": 4 * 10**9},
        "slow_keys": {"ADD_KEY_NS": 50_000},
        "slow_signatures": {"ADD_SIGNATURE_NS": 10**7},
        "fast_verification": {"VERIFY_NS": 1000},
        "all_tied": {"VERIFY_NS": 0, "ADD_KEY_NS": 0, "ADD_SIGNATURE_NS": 0, "HOP_NS": 0},
    }
    for name, changes in costs.items():
        spec = load_spec("minimal", **{f"WONDERBOOM_COST_{k}": v for k, v in changes.items()})
        assert name != "all_tied" or spec.compute_fanout(2**20) == spec.MIN_FANOUT
        for count in (50_000, 2**20):
            yield _fanout(spec, f"{name}_{count}", count)


def assignment_case(spec: Spec, name: str, state: State, slot: int, widths: list[int]) -> Case:
    tree = spec.get_tree(state, slot)
    members = spec.get_active_validator_indices(state, spec.compute_epoch_at_slot(slot))
    assert tree.widths == widths and sorted(tree.row) == members, name
    committees = []
    for level in range(len(widths)):
        spans = []
        for committee in spec.get_committees(tree, level):
            span = spec.get_span(tree, committee)
            seats = range(spec.SEATS_PER_COMMITTEE)
            spans.append(span)
            committees.append(
                {
                    "level": level,
                    "index": int(committee.index),
                    "span": [span.start, span.stop],
                    "seats": [int(spec.get_seat_holder(tree, committee, seat)) for seat in seats],
                }
            )
        assert (spans[0].start, spans[-1].stop) == (0, len(members))
        assert all(left.stop == right.start for left, right in pairwise(spans))
    data = {"slot": slot, "row": [int(index) for index in tree.row], "committees": committees}
    return Case(spec, "tree/assignment", name, {"pre": state, "data": data})


def depths() -> Iterator[Case]:
    for fanout, count, widths in (
        (0, 64, [2]),
        (32, 1, [1]),
        (32, 65, [3, 2]),
        (32, 300, [10, 5, 3, 2]),
        (48, 200, [5, 2]),
        (256, 300, [2]),
    ):
        spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_FANOUT=fanout)
        state = genesis_state(spec, (MIXED * 5)[:count])
        for when, slot in (("current", 3), ("next", 15)):
            yield assignment_case(
                spec, f"fanout_{fanout}_of_{count}_{when}_epoch", state, slot, widths
            )


def changing_registry() -> Iterator[Case]:
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_FANOUT=32)
    lifetimes = {1: (0, 1), 9: (1, NEVER), 10: (1, NEVER), 11: (2, NEVER), 12: (0, 0)}
    early = genesis_state(spec, MIXED + (32,) * 4, lifetimes)
    # These reach the effective balances in epoch 1, and the trees in epoch 2.
    early.balances[0] = 40 * ETH
    early.balances[4] = 2048 * ETH
    early.balances[20] = 0
    late = spec.advance_state(early, 10)
    assert spec.get_tree(early, 12) == spec.get_tree(late, 12)
    assert [spec.get_tree(late, slot).weights[0] for slot in (12, 16)] == [2048, 40]
    assert spec.get_tree(late, 16).weights[20] == 0
    yield assignment_case(spec, "before_activations", early, 7, [2])
    yield assignment_case(spec, "activations_seen_an_epoch_ahead", early, 12, [3, 2])
    yield assignment_case(spec, "current_epoch_keeps_old_weights", late, 12, [3, 2])
    yield assignment_case(spec, "past_slot_of_current_epoch", late, 8, [3, 2])
    yield assignment_case(spec, "next_epoch_has_new_weights", late, 16, [3, 2])


def live_chains() -> Iterator[Case]:
    for name, chain in (
        ("after_blocks", healthy_chain(18, balances=MIXED)),
        ("at_fork", healthy_chain(31, fork_epoch=4)),
        ("after_blocks", healthy_chain(4, preset="mainnet", balances=MIXED)),
    ):
        for when, slot in (("current", 0), ("next", int(chain.spec.SLOTS_PER_EPOCH))):
            yield assignment_case(
                chain.spec, f"{name}_{when}_epoch", chain.state, chain.slot + slot, [2]
            )


JOBS: list[Job] = [fanouts, depths, changing_registry, live_chains]
