"""Writes a few vectors to a folder, and prints as JSON which patches of speedups.py were called.

test_speedups.py runs this in a process of its own, since a patch cannot be undone.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

from wonderboom_spec import speedups
from wonderboom_spec.speedups import Function

was_called: dict[str, bool] = {}
plain_patch = speedups.patch


def recording_patch(owner: object, name: str, improve: Callable[[Function], Function]) -> None:
    # There are many copies of Fulu, and they count as one.
    label = f"{owner.__name__}.{name}" if isinstance(owner, type) else name
    was_called.setdefault(label, False)

    def improve_and_record(original: Function) -> Function:
        replacement = improve(original)

        def record(*args: object, **keywords: object) -> object:
            was_called[label] = True
            return replacement(*args, **keywords)

        return record

    plain_patch(owner, name, improve_and_record)


def generate(output: Path) -> None:
    # Importing these applies the patches.
    from wonderboom_spec.__main__ import run
    from wonderboom_spec.suites import finality, sanity, ssz_static

    run(output, finality.quorums)
    run(output, sanity.packed_from_tree)
    run(output, partial(ssz_static.values, "CrossForkSlashing"))


if __name__ == "__main__":
    with patch.object(speedups, "patch", recording_patch):
        generate(Path(sys.argv[1]))
    print(json.dumps(was_called))
