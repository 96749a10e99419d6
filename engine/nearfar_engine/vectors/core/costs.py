"""The cost of the kinds of work in a search, in bytes of a sequential read."""


def scan_cost(code_bytes: int) -> float:
    """Bounding one row: its code and its four float terms."""
    return code_bytes + 16


def rerank_cost(dim: int) -> float:
    """One true distance. The row is a random read, which goes at about half the speed."""
    return 2 * 4 * dim + 512


def listing_cost(detail_bytes: int) -> float:
    """Putting one row on a shortlist, and a random read of its details."""
    return 2 * detail_bytes + 128
