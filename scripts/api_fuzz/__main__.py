"""Fuzzes a beacon node's HTTP API from the standard's definition and from ours."""

import argparse
import contextlib
import json
import re
import signal
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from api_fuzz.definition import Json, prepare

OUR_DEFINITION = Path(__file__).resolve().parents[2] / "beacon_node_ext/beacon_node/openapi.yaml"
NO_FAULT = "not_a_server_error"
CONFORMANCE = (
    f"{NO_FAULT},status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
# It never ends, so it would count as a hang.
EVENT_STREAM = "/eth/v1/events"
FIRST_SLOT = 10
HANG_SECONDS = 30


@contextlib.contextmanager
def devnet(binary: Path, flags: str) -> Iterator[str]:
    """Runs a devnet of one operator, and gives its Beacon API's URL once it has some blocks."""
    with tempfile.TemporaryDirectory() as datadir:
        command = [str(binary), "devnet", "--json", "--datadir", datadir]
        command += f"--validators 64 --nodes 1 --slot-seconds 2 {flags}".split()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as launcher:
            try:
                lines = launcher.stdout or ()
                if not any(json.loads(line)["slot"] >= FIRST_SLOT for line in lines):
                    sys.exit("the devnet has ended early")
                manifest = json.loads(Path(datadir, "devnet.json").read_text())
                yield manifest["operators"][0]["beacon_api"]
            finally:
                launcher.send_signal(signal.SIGINT)
                launcher.communicate()


def is_served(url: str, path: str, method: str) -> bool:
    """Whether the node has this route. The interop tests hold the list of those that it lacks."""
    request = urllib.request.Request(url + re.sub(r"\{\w+\}", "0", path), method=method.upper())
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        direct.open(request, timeout=HANG_SECONDS).close()
    except urllib.error.HTTPError as error:
        return error.code != 405 and b"there is no such route" not in error.read()
    return True


def fuzz(url: str, definition: Json, checks: str, args: argparse.Namespace) -> bool:
    """Runs Schemathesis on the routes that the node serves. Returns whether it found no fault."""
    paths = {
        path: {method: it for method, it in item.items() if is_served(url, path, method)}
        for path, item in definition["paths"].items()
        if path != EVENT_STREAM
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "api.json").write_text(json.dumps(definition | {"paths": paths}))
        # The devnet follows the wall clock, so the fuzzer yields to it.
        command = ["nice", "-n", "19", str(Path(sys.executable).with_name("schemathesis"))]
        command += ["run", "api.json"]
        command += ["--url", url, "--checks", checks, "--phases", "coverage,fuzzing"]
        command += ["--max-examples", str(args.examples), "--seed", str(args.seed)]
        command += ["--request-timeout", str(HANG_SECONDS), "--suppress-health-check", "all"]
        command += ["--no-shrink", "--warnings", "off"]
        return subprocess.run(command, cwd=folder, check=False).returncode == 0


def main() -> None:
    """Fuzzes a chain before the fork and one after it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the wonderboom program")
    parser.add_argument("--standard", type=Path, help="the standard's beacon-node-oapi.yaml")
    parser.add_argument("--examples", type=int, default=50, help="random requests for each route")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    ours = prepare(OUR_DEFINITION)
    standard = args.standard and prepare(args.standard.resolve())
    # The standard describes only Fulu on the mainnet preset.
    chains = [
        ("--preset mainnet --fork-epoch 1000000", CONFORMANCE),
        ("--preset minimal --fork-epoch 1", NO_FAULT),
    ]
    passed = []
    for flags, standard_checks in chains:
        with devnet(args.binary.resolve(), flags) as url:
            if standard:
                passed.append(fuzz(url, standard, standard_checks, args))
            passed.append(fuzz(url, ours, CONFORMANCE, args))
    sys.exit(0 if all(passed) else 1)


main()
