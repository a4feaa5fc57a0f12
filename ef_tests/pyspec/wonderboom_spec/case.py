"""A test case, the common ways to make one, and its files on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import snappy
from ruamel.yaml import YAML

from wonderboom_spec.chain import Chain
from wonderboom_spec.loader import Spec, Ssz, State


@dataclass
class Case:
    spec: Spec
    # RUNNER/HANDLER
    handler: str
    name: str
    # By name without extension. Dictionaries, lists and integers become YAML, and the rest SSZ.
    files: dict[str, Any]
    suite: str = "pyspec_tests"
    has_config: bool = True

    @property
    def post(self) -> State:
        return self.files["post"]

    def write(self, output: Path) -> None:
        preset = self.spec.config.PRESET_BASE
        folder = output / preset / "wonderboom" / self.handler / self.suite / self.name
        folder.mkdir(parents=True)
        files = dict(self.files)
        if self.has_config:
            files["config"] = {"PRESET_BASE": preset, **self.spec.config_changes}
        for name, value in files.items():
            if type(value) in (dict, list, int):
                _write_yaml(folder / f"{name}.yaml", value, compact=name in ("data", "value"))
            else:
                (folder / f"{name}.ssz_snappy").write_bytes(_compress(value.copy()))


Job = Callable[[], Iterator[Case]]


@lru_cache(maxsize=16, typed=True)
def _compress(value: Ssz) -> bytes:
    """Cached, since cases share pre-states. The key includes the type, as types share roots."""
    return bytes(snappy.compress(value.encode_bytes()))


def _write_yaml(path: Path, value: object, compact: bool) -> None:
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = None if compact else False
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(value, path)


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def broken_rule(action: Callable[[], object]) -> str | None:
    """The name of the rule that `action` breaks, if any."""
    try:
        action()
    except AssertionError as failure:
        if not failure.args:
            raise
        return str(failure)
    return None


def operation_case(
    chain: Chain, handler: str, name: str, operation: Ssz, error: str | None = None
) -> Case:
    """Applies `process_HANDLER` to the state that the chain's next block would see."""
    post = chain.state.copy()
    broken = broken_rule(lambda: getattr(chain.spec, f"process_{handler}")(post, operation))
    assert broken == error, f"{name}: expected {error}, got {broken}"
    outcome = {"meta": {"error": error}} if error else {"post": post}
    files = {"pre": chain.state, handler: operation, **outcome}
    return Case(chain.spec, f"operations/{handler}", name, files)


def blocks_case(
    chain: Chain, handler: str, name: str, invalid: Ssz = None, error: str | None = None
) -> Case:
    """The chain's blocks, and then the `invalid` block, which must fail with `error`."""
    spec = chain.spec
    blocks = list(chain.blocks)
    files = {"pre": chain.pre, "post": chain.post, "meta": {"blocks_count": len(blocks)}}
    if error:
        state = reduce(spec.apply_block, blocks, chain.pre)
        broken = broken_rule(lambda: spec.apply_block(state, invalid))
        assert broken == error, f"{name}: expected {error}, got {broken}"
        blocks.append(invalid)
        files = {"pre": chain.pre, "meta": {"blocks_count": len(blocks), "error": error}}
    files.update({f"blocks_{i}": block for i, block in enumerate(blocks)})
    return Case(spec, handler, name, files)
