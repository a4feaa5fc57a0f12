"""epoch_processing/window_rewards and rewards/window, which share their histories."""

from collections.abc import Iterator
from functools import cache, partial

from wonderboom_spec import windows
from wonderboom_spec.case import Case, Job
from wonderboom_spec.epoch_steps import epoch_step_case
from wonderboom_spec.loader import Spec, Ssz, State
from wonderboom_spec.windows import History

WEIGHTS = {"source": 14, "target": 26, "head": 14}


@cache
def _deltas_type(spec: Spec) -> Ssz:
    amounts = spec.List[spec.Gwei, spec.VALIDATOR_REGISTRY_LIMIT]
    fields = {"rewards": amounts, "penalties": amounts}
    return type("Deltas", (spec.Container,), {"__annotations__": fields})


def _deltas_case(history: History, name: str, state: State, epoch: int) -> Case:
    spec = history.spec
    assert spec.is_settleable(state, epoch)
    is_leaking = spec.is_in_inactivity_leak(state)
    nothing = [0] * len(state.validators)
    slashed = state.validators[windows.SLASHED]

    deltas = {"inactivity_penalty": spec.get_window_inactivity_deltas(state, epoch)}
    for flag_index, (flag, weight) in enumerate(WEIGHTS.items()):
        deltas[flag] = spec.get_window_deltas(state, epoch, flag_index)
        rewards, penalties = history.expected_deltas(state, epoch, weight)
        if epoch + 1 >= slashed.withdrawable_epoch:
            penalties[windows.SLASHED] = 0
        assert deltas[flag][0] == (nothing if is_leaking else rewards), name
        assert deltas[flag][1] == (nothing if flag == "head" else penalties), name

    inactive = spec.get_inactive_indices(state, epoch)
    assert windows.THREE_QUARTERS not in inactive and windows.PENDING not in inactive, name
    for index in (windows.STRAY, windows.UNDER_THREE_QUARTERS):
        assert (index in inactive) == is_leaking, name
    assert (windows.ONCE_PER_WINDOW in inactive) == (is_leaking and history.k > 1), name

    files = {"pre": state, "meta": {"epoch": epoch}}
    for flag, (rewards, penalties) in deltas.items():
        files[f"{flag}_deltas"] = _deltas_type(spec)(rewards=rewards, penalties=penalties)
    return Case(spec, "rewards/window", name, files)


def _stages(history: History) -> Iterator[tuple[str, State]]:
    """The ends of the epochs that are worth a case, up to the first that settles in a leak."""
    spec = history.spec
    ends = history.epoch_ends()
    yield "fork_epoch", next(ends)
    settling = (end for end in ends if spec.is_settleable(end, end.next_unsettled_epoch))
    yield "first_settlement", next(settling)
    if history.preset == "mainnet":
        return
    healthy = []
    for end in settling:
        if spec.is_in_inactivity_leak(end):
            yield "leak", end
            break
        healthy.append(end)
    if healthy:
        yield "second_settlement", healthy[0]
    # The first window that needs a vote from everyone ends in this epoch.
    whole = windows.FORK_EPOCH + history.k // history.slots
    for end in healthy[1:]:
        if end.next_unsettled_epoch >= whole:
            yield "later_settlement", end
            break


def cases(history: History) -> Iterator[Case]:
    spec = history.spec
    for stage, end in _stages(history):
        name = f"{history.mode}_{history.k}_{stage}"
        case = epoch_step_case(spec, "window_rewards", name, end)
        yield case
        pre = case.files["pre"]
        settled = range(pre.next_unsettled_epoch, case.post.next_unsettled_epoch)
        assert (len(settled) == 0) == (stage == "fork_epoch"), name
        if settled and history.mode == "sliding":
            assert list(settled) == [spec.get_previous_epoch(pre)], name
        for epoch in sorted({*settled[:1], *settled[-1:]}):
            yield _deltas_case(history, f"{name}_epoch_{epoch}", pre, epoch)


HISTORIES = [
    History("minimal", mode, k) for k in (256, 64, 32, 24, 8, 5, 1) for mode in ("fixed", "sliding")
] + [History("mainnet", "sliding", 24)]
JOBS: list[Job] = [partial(cases, history) for history in HISTORIES]
