"""Makes a case from one step of `process_epoch`."""

from unittest.mock import patch

from wonderboom_spec.case import Case
from wonderboom_spec.chain import Chain
from wonderboom_spec.loader import Spec, State


def epoch_end(chain: Chain) -> State:
    """The state that `process_epoch` sees next, if the chain gets no more blocks."""
    spec = chain.spec
    last_slot = spec.get_epoch_slots(spec.get_current_epoch(chain.post))[-1]
    state = spec.advance_state(chain.post, last_slot)
    spec.process_slot(state)
    return state


def epoch_step_case(spec: Spec, handler: str, name: str, pre_epoch: State) -> Case:
    """Runs the whole epoch, and keeps the states on either side of `process_HANDLER`."""
    step = getattr(spec, f"process_{handler}")
    files = {"pre_epoch": pre_epoch, "post_epoch": pre_epoch.copy()}

    def watched_step(state: State) -> None:
        files["pre"] = state.copy()
        step(state)
        files["post"] = state.copy()

    with patch.object(spec, f"process_{handler}", watched_step):
        spec.process_epoch(files["post_epoch"])
    return Case(spec, f"epoch_processing/{handler}", name, files)
