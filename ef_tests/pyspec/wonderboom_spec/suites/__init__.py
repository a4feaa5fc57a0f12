"""One module for each suite of vectors. Its `JOBS` can run in any order and in any process."""
