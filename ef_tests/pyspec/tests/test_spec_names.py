"""Each function of the specification has a Rust `fn` of its name, or is in spec_names.md."""

import ast
import re
from functools import cache
from pathlib import Path

from wonderboom_spec import documents

ROOT = documents.FOLDER.parents[1]
EXCEPTIONS = ROOT / "ef_tests" / "spec_names.md"
# The client's own code. Tests, examples and the laboratory do not count.
SOURCES = ("spec", "shared_services", "beacon_node_ext", "validator_client_ext")


@cache
def spec_functions() -> set[str]:
    sources = (documents.python_blocks(path.stem) for path in documents.FOLDER.glob("*.md"))
    nodes = (node for source in sources for node in ast.parse(source).body)
    return {node.name for node in nodes if isinstance(node, ast.FunctionDef)}


def functions_in(path: Path) -> set[str]:
    """Those before the file's test module, if it has one."""
    code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", path.read_text())[0]
    return set(re.findall(r"^\s*(?:pub(?:\(.*?\))? )?(?:const |async )?fn (\w+)", code, re.M))


@cache
def rust_functions() -> set[str]:
    paths = (path for folder in SOURCES for path in (ROOT / folder).glob("*/src/**/*.rs"))
    return {
        name
        for path in paths
        if path.stem not in ("deprecated", "tests", "fuzz") and path.parent.name != "tests"
        for name in functions_in(path)
    }


@cache
def exceptions() -> list[list[str]]:
    """Each row's three cells: the functions, where their job is done, and why."""
    rows = [line for line in EXCEPTIONS.read_text().splitlines() if line.startswith("| `")]
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in rows]


def quoted(cell: str) -> list[str]:
    return re.findall(r"`([^`]+)`", cell)


def excepted_functions() -> set[str]:
    return {name for functions, _, _ in exceptions() for name in quoted(functions)}


def test_each_function_has_its_name_in_rust_or_an_exception() -> None:
    assert len(spec_functions()) > 100
    assert sorted(spec_functions() - rust_functions() - excepted_functions()) == []


def test_no_exception_is_stale() -> None:
    assert sorted(excepted_functions() - spec_functions()) == [], "not in the specification"
    assert sorted(excepted_functions() & rust_functions()) == [], "Rust has these names"


def test_each_exception_has_a_reason_and_a_place_that_exists() -> None:
    for functions, place, reason in exceptions():
        assert reason, functions
        links = re.findall(r"\[`([^`]+)`\]\(([^)]+)\)", place)
        assert links, f"{functions} needs a link such as [`item`](../path/to/file.rs)"
        for item, file in links:
            name = item.rpartition("::")[2]
            code = (EXCEPTIONS.parent / file).read_text()
            assert re.search(rf"\b(fn|struct|enum|const) {name}\b", code), f"{file} has no {item}"
