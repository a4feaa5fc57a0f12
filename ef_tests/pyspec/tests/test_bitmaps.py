"""The bitmap rules, against files that the Java library wrote."""

import os
from pathlib import Path

import pytest

from wonderboom_spec.loader import load_spec

FOLDER = Path(os.environ.get("EXTRA_VECTORS", "")) / "roaring"


@pytest.mark.skipif(not FOLDER.is_dir(), reason="needs RoaringFormatSpec in EXTRA_VECTORS/roaring")
@pytest.mark.parametrize("name", ["bitmapwithruns.bin", "bitmapwithoutruns.bin"])
def test_bitmaps_written_by_the_java_library(name: str) -> None:
    values = {*range(0, 100_000, 1000), *range(300_000, 600_000, 3), *range(700_000, 800_000)}
    assert load_spec("minimal").decode_bitmap((FOLDER / name).read_bytes(), 800_000) == values
