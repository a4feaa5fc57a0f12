"""speedups.py changes no vector: the same files are generated with it and without it."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import pytest

from wonderboom_spec.speedups import SWITCH

PYSPEC = Path(__file__).resolve().parents[1]
OFFICIAL_SCRIPT = PYSPEC.parent / "scripts" / "official_vectors.sh"

slow = pytest.mark.skipif(
    os.environ.get("COMPARE_ALL_VECTORS") != "1", reason="slow: run `make speedups`"
)


def generate(command: list[str | Path], switch: str) -> str:
    environment = {**os.environ, SWITCH: switch, "PYTHONPATH": str(PYSPEC)}
    return subprocess.check_output(command, env=environment, text=True)


def files_under(root: Path) -> set[Path]:
    return {path.relative_to(root) for path in root.rglob("*") if path.is_file()}


def compare(folder: Path, command: Callable[[Path], list[str | Path]]) -> tuple[str, str]:
    """Runs the command for an output folder with the speed-ups and without. Returns its outputs."""
    fast = folder / "fast"
    plain = folder / "plain"
    fast_output = generate(command(fast), switch="1")
    plain_output = generate(command(plain), switch="0")
    files = files_under(fast)
    assert any(file.suffix == ".ssz_snappy" for file in files)
    assert files == files_under(plain)
    assert [f for f in sorted(files) if (fast / f).read_bytes() != (plain / f).read_bytes()] == []
    return fast_output, plain_output


def test_a_few_vectors_that_use_every_patch_are_unchanged(tmp_path: Path) -> None:
    program = PYSPEC / "tests" / "a_few_vectors.py"
    fast_output, plain_output = compare(tmp_path, lambda output: [sys.executable, program, output])
    was_called = json.loads(fast_output)
    assert was_called, "nothing was patched"
    assert [name for name in was_called if not was_called[name]] == []
    assert json.loads(plain_output) == {}, "the switch left patches on"


@slow
def test_all_wonderboom_vectors_are_unchanged(tmp_path: Path) -> None:
    compare(tmp_path, lambda output: [sys.executable, "-m", "wonderboom_spec", output])


@slow
def test_the_official_sample_is_unchanged(tmp_path: Path) -> None:
    compare(tmp_path, lambda output: [OFFICIAL_SCRIPT, output, sys.prefix])
