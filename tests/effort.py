"""`make test` runs a few rounds of each random test, and `make test-all` runs many."""

import os


def rounds(few, many):
    """Mark a test that uses this with `random_rounds`."""
    return many if os.environ.get("MANY_ROUNDS") else few
