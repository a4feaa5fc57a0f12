"""Checks today's public API against a released commit: python -m public_api COMMIT WORK_DIR

It writes a program that uses every public item of the release with its released signature, and
compiles it against today's crates. Unlike a comparison of two documentation trees, this follows
deprecated aliases and moves between crates, and it notices a changed type.
"""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from .probes import probes
from .rustdoc import Crate, Json
from .syntax import Syntax

ROOT = Path(__file__).resolve().parents[2]


def libraries(workspace: Path) -> dict[str, Path]:
    """The folder of each library, by package name."""
    command = ["cargo", "metadata", "--no-deps", "--format-version", "1"]
    packages = json.loads(subprocess.check_output(command, cwd=workspace))["packages"]
    return {
        package["name"]: Path(package["manifest_path"]).parent
        for package in packages
        if any("lib" in target["kind"] for target in package["targets"])
    }


def document(commit: str, work: Path) -> Path:
    """Unpacks the release and has rustdoc describe it, once. Returns the release's folder."""
    release = work / commit
    if not (release / "json").exists():
        release.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        # JSON is an unstable output of rustdoc, so its format depends on the pinned toolchain.
        shutil.copy(ROOT / "rust-toolchain.toml", release)
        unstable = {
            "RUSTC_BOOTSTRAP": "1",
            "RUSTDOCFLAGS": "-Zunstable-options --output-format json",
        }
        command = ["cargo", "doc", "--workspace", "--lib", "--no-deps", "--locked"]
        command += ["--target-dir", "target"]
        subprocess.run(command, cwd=release, env=os.environ | unstable, check=True)
        (release / "target/doc").rename(release / "json")
        shutil.rmtree(release / "target")
    return release


def program(crates: list[Crate]) -> list[str]:
    """One line for each probe, with the released path that it is about."""
    exported = {
        crate.definition(item_id): path
        for crate in crates
        for path, item_id in crate.exports
        if crate.item(item_id)
    }
    lines = []
    for crate in crates:
        syntax = Syntax(crate, exported)
        for path, item_id in crate.exports:
            for probe in probes(syntax, path, crate.item(item_id)):
                lines.append(f"/* {path} */ const _: () = {{ {probe} }};")
    return lines


def toml(value: Json) -> str:
    """A dependency's settings, as an inline TOML value."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(it)}" for key, it in value.items()) + " }"
    return json.dumps(value)


def manifest(release: Path, ours: dict[str, Path]) -> str:
    """The release's own third-party versions, beside our crates as they are in `ours`."""
    declared = tomllib.loads((release / "Cargo.toml").read_text())["workspace"]["dependencies"]
    dependencies = {name: it for name, it in declared.items() if "path" not in it}
    dependencies |= {name: {"path": str(ours[name])} for name in libraries(release)}
    head = '[workspace]\n[package]\nname = "probes"\nedition = "2024"\n[dependencies]\n'
    return head + "".join(f"{name} = {toml(it)}\n" for name, it in dependencies.items())


def main() -> int:
    """Returns the exit code."""
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    commit = sys.argv[1]
    work = Path(sys.argv[2]).resolve()
    release = document(commit, work)
    ours = libraries(ROOT)
    if missing := libraries(release).keys() - ours.keys():
        sys.exit(f"released packages are gone: {', '.join(sorted(missing))}")
    crates = [Crate(file) for file in sorted((release / "json").glob("*.json"))]
    lines = program(crates)
    if not lines:
        sys.exit(f"rustdoc found no public item in {release}")

    package = work / "probes"
    (package / "src").mkdir(parents=True, exist_ok=True)
    (package / "src/lib.rs").write_text("\n".join(["#![allow(warnings)]", *lines, ""]))
    (package / "Cargo.toml").write_text(manifest(release, ours))
    shutil.copy(ROOT / "Cargo.lock", package)
    if subprocess.run(["cargo", "check"], cwd=package, check=False).returncode:
        print(f"A program written against {commit} no longer compiles.", file=sys.stderr)
        return 1
    paths = sum(len(crate.exports) for crate in crates)
    print(f"All {len(lines)} uses of the {paths} public paths of {commit} compile.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
