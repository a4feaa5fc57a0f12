import pytest

from wonderboom_spec.chain import Chain
from wonderboom_spec.genesis import genesis_state
from wonderboom_spec.loader import load_spec


@pytest.fixture(scope="session")
def chain() -> Chain:
    """At slot 2, with no blocks. A tree has two leaf groups, which report to the proposer."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_FANOUT=32)
    return Chain(spec, genesis_state(spec)).skip()


@pytest.fixture(scope="session")
def secret_chain() -> Chain:
    """The same chain, with secret representatives."""
    spec = load_spec(
        "minimal",
        WONDERBOOM_FORK_EPOCH=0,
        WONDERBOOM_FANOUT=32,
        WONDERBOOM_REPRESENTATIVES="secret",
    )
    return Chain(spec, genesis_state(spec)).skip()
