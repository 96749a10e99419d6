"""The cost of the kinds of work in a search, in bytes of a sequential read.

The figures are rough measurements. They choose between ways to the same guarantee, so an error in
them costs only time.
"""

BYTES_PER_NANOSECOND = 50

SHARED_SCAN_COST = 0.4
"""The share of its cost that a scan takes for each query of a batch."""
ROWS_PER_LAZY_TEST = 500
"""A condition is worked out for so many rows, by SIMD, in the time of one test of a single row."""


def scan_cost(code_bytes: int) -> float:
    """Bounding one row: its code and its four float terms."""
    return code_bytes + 16.0


def rerank_cost(dim: int) -> float:
    """One true distance, for a row of a list."""
    return 2 * 4 * dim + 512.0


def scan_rerank_cost(dim: int) -> float:
    """The same for a row that a scan comes upon, whose fetch from memory is hard to hide."""
    return rerank_cost(dim) + 5000


def brute_force_cost(dim: int, sharing: int, density: float) -> float:
    """For one query and one row. `sharing` queries share a product; `density` is the mask's."""
    alone = rerank_cost(dim) * (1 - density / 3)
    return alone if sharing == 1 else dim + 150 + 2 * alone / sharing
