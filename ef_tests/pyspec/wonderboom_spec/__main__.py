"""Generates the Wonderboom test vectors."""

import os
import shutil
import time
from argparse import ArgumentParser
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from wonderboom_spec import suites
from wonderboom_spec.case import Job

SUITES = [module.name for module in iter_modules(suites.__path__)]


def run(output: Path, job: Job) -> Counter[str]:
    counts: Counter[str] = Counter()
    for case in job():
        case.write(output)
        handler = "ssz_static" if case.handler.startswith("ssz_static") else case.handler
        counts[f"{case.spec.config.PRESET_BASE}/{handler}"] += 1
    return counts


def generate(output: Path, jobs: list[Job], processes: int) -> Counter[str]:
    if processes == 1:
        return sum((run(output, job) for job in jobs), Counter())
    with ProcessPoolExecutor(processes) as pool:
        return sum(pool.map(partial(run, output), jobs), Counter())


def main() -> None:
    parser = ArgumentParser(prog="python -m wonderboom_spec", description=__doc__)
    parser.add_argument("output", type=Path, help="its PRESET/wonderboom folders are replaced")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="processes to use")
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES, metavar="MODULE")
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")

    started = time.monotonic()
    jobs = [job for name in args.only for job in import_module(f"{suites.__name__}.{name}").JOBS]
    # Only a complete set is moved into place, so a failed run leaves no half of one.
    staging = args.output / "wonderboom.partial"
    shutil.rmtree(staging, ignore_errors=True)
    counts = generate(staging, jobs, args.jobs)
    for folder in list(staging.glob("*/wonderboom")):
        target = args.output / folder.relative_to(staging)
        shutil.rmtree(target, ignore_errors=True)
        target.parent.mkdir(exist_ok=True)
        folder.rename(target)
    shutil.rmtree(staging)

    for handler, count in sorted(counts.items()):
        print(f"{count:5}  {handler}")
    print(f"{counts.total():5}  cases in {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main()
