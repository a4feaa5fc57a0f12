"""A pytest plugin for the generator of the official vectors. See scripts/official_vectors.sh.

It applies the speed-ups, and with `--cases FILE` it runs only the tests that make the listed cases.
"""

from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

import pytest

from wonderboom_spec import speedups

speedups.patch_libraries()

FORK = pytest.StashKey[str]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--cases", type=Path, help="lists PRESET/FORK/RUNNER/HANDLER/SUITE/CASE")


@cache
def _patterns(file: Path) -> dict[str, list[str]]:
    """The file's lines, by the name of their case."""
    patterns: dict[str, list[str]] = {}
    for line in file.read_text().splitlines():
        if line and not line.startswith("#"):
            patterns.setdefault(line.rpartition("/")[2], []).append(line)
    return patterns


@pytest.hookimpl(tryfirst=True)
def pytest_pycollect_makeitem(
    collector: pytest.Collector, name: str, obj: object
) -> list[pytest.Item] | None:
    """Drops most tests by name, since collecting all of `ssz_static` is slow."""
    file = collector.config.option.cases
    case = getattr(getattr(obj, "manifest", None), "case_name", None) or name.removeprefix("test_")
    return [] if file and case not in _patterns(file) else None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[Any]) -> None:
    """Keeps the tests of the listed cases, and fails if a line matches none."""
    if not config.option.cases:
        return
    patterns = _patterns(config.option.cases)
    unmatched = {pattern for group in patterns.values() for pattern in group}
    for item in items:
        case = item.get_manifest()
        if case.preset_name != item.callspec.params["preset"]:
            continue
        for pattern in patterns[case.case_name]:
            fork = pattern.split("/")[1]
            folder = f"{case.runner_name}/{case.handler_name}/{case.suite_name}/{case.case_name}"
            if fnmatchcase(f"{case.preset_name}/{fork}/{folder}", pattern):
                item.stash[FORK] = fork
                unmatched.discard(pattern)
    if unmatched:
        raise pytest.UsageError(f"no test makes {sorted(unmatched)}")
    items[:] = [item for item in items if FORK in item.stash]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    """The package reads `--fork` before each test, so one run can serve several forks."""
    if FORK in item.stash:
        item.config.option.fork = [item.stash[FORK]]
