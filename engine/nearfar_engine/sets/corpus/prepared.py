"""Sets made ready for a join: distinct, in order of size, with small numbers for tokens."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element, prefetch
from nearfar_engine.sets.corpus.vocabulary import Encoded, encode, ranks_of
from nearfar_engine.task import Task

ROWS_AHEAD, _MOST_FETCHED = 6, 384
_BYTES_PER_SET = 1200
"""At the peak of a symmetric join, apart from its tokens."""


def run_or_rows(rows: Longs) -> slice | Longs:
    """Rising rows as a slice if they have no gap, so that taking them copies nothing."""
    is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if is_run else rows


class Sets(NamedTuple):
    """Set i is `tokens[offsets[i]:offsets[i + 1]]`: any integers, in any order, repeats allowed."""

    tokens: Longs
    offsets: Longs

    @classmethod
    def of(cls, sets: Iterable[Iterable[int]]) -> "Sets":
        rows = [np.fromiter(tokens, np.int64) for tokens in sets]
        offsets = np.cumsum([0, *map(len, rows)])
        return cls(np.concatenate([np.zeros(0, np.int64), *rows]), offsets)

    def part(self, rows: slice) -> "Sets":
        offsets = self.offsets[rows.start : rows.stop + 1]
        return Sets(self.tokens[offsets[0] : offsets[-1]], offsets - offsets[0])

    def take(self, rows: Longs) -> "Sets":
        """The rows rise."""
        if isinstance(run := run_or_rows(rows), slice):
            return self.part(run)
        sizes, is_taken = np.diff(self.offsets), np.zeros(len(self.offsets) - 1, np.bool_)
        is_taken[rows] = True
        return Sets(self.tokens[is_taken.repeat(sizes)], np.append(0, np.cumsum(sizes[rows])))

    def checked(self) -> "Sets":
        tokens, offsets = (np.require(array, np.int64, ["C", "W"]) for array in self)
        ends = offsets.ravel()[[0, -1]].tolist() if offsets.size else None
        flat = tokens.ndim == offsets.ndim == 1
        if not flat or ends != [0, len(tokens)] or (np.diff(offsets) < 0).any():
            raise InvalidInputError(
                "offsets: expected non-decreasing values from 0 to the number of tokens"
            )
        return Sets(tokens, offsets)


class Copies(NamedTuple):
    """Row r of a join stands for the input's `items[starts[r]:starts[r + 1]]`, which are identical.

    Items are numbered through the left side and then the right.
    """

    items: Longs
    starts: Longs
    on_right: Mask | None
    """For each row; None in a self-join."""

    @property
    def counts(self) -> Longs:
        return np.diff(self.starts)


class Corpus(NamedTuple):
    """Row r is `tokens[starts[r]:][:sizes[r]]`."""

    tokens: Ints
    starts: Longs
    sizes: Ints
    ranks: Ints
    """Of each token, from the rarest."""
    total: int
    """The sum of the sizes."""
    typical_size: float
    """Of the set that a random token is in."""

    @property
    def universe(self) -> int:
        return len(self.ranks)

    @property
    def row_work(self) -> int:
        """As a number of tokens, for the mean row."""
        return self.total // max(len(self.sizes), 1) + 16


def encode_sides(
    left: Sets, right: Sets | None, bytes_a_set: int, task: Task
) -> tuple[Encoded, Longs, int]:
    """The left sets and then the right ones, where each starts, and the number of codes."""
    tokens, offsets = left
    if right is not None:
        offsets = np.concatenate([offsets, right.offsets[1:] + len(tokens)])
        tokens = np.concatenate([tokens, right.tokens])
    size = 24 * len(tokens) + bytes_a_set * len(offsets)
    task.reserve(size, "this join", "join fewer sets")
    encoded, universe = encode(tokens, offsets, task)
    task.reserve(size + 56 * universe, "this join", "join fewer sets")
    return encoded, offsets, universe


def prepare(left: Sets, right: Sets | None, task: Task) -> tuple[Corpus, Copies]:
    """Empty sets are dropped, since they are similar to nothing."""
    encoded, offsets, universe = encode_sides(left, right, _BYTES_PER_SET, task)
    first_right = len(left.offsets) - 1
    sizes, on_right = encoded.sizes, np.arange(len(encoded.sizes)) >= first_right
    with task.pool.meanwhile(partial(ranks_of, encoded, offsets, universe)) as ranked:
        items = _by_size(sizes, encoded.prints)[np.count_nonzero(sizes == 0) :]
        starts = _runs_of_copies(encoded, offsets, items, first_right, universe)
        firsts, ranks = items[starts[:-1]], ranked()
    sizes = sizes[firsts]
    total, squares = int(sizes.sum()), float(np.square(sizes, dtype=np.float64).sum())
    corpus = Corpus(encoded.codes, offsets[firsts], sizes, ranks, total, squares / max(total, 1))
    return corpus, Copies(items, starts, None if right is None else on_right[firsts])


def _by_size(sizes: Ints, prints: Longs) -> Longs:
    """The items in an order in which copies on one side are adjacent.

    Sorting plain numbers is several times faster than finding their order, so an item's number
    rides in the lowest bits, and its fingerprint takes those that its size leaves.
    """
    low, high = len(sizes).bit_length(), 63 - int(sizes.max(initial=0)).bit_length()
    keys = (
        sizes.astype(np.int64) << high | prints & (1 << high) - (1 << low) | np.arange(len(sizes))
    )
    keys.sort()
    return keys & (1 << low) - 1


@helper
def fetch_row(corpus: Corpus, row: int) -> None:
    """Rows lie in the input's order, so the hardware cannot foresee the next."""
    row = min(row, len(corpus.sizes) - 1)
    for at in range(0, min(element(corpus.sizes, row), _MOST_FETCHED) + LANES, LANES):
        prefetch(corpus.tokens, element(corpus.starts, row) + at)


@kernel
def _runs_of_copies(
    sets: Encoded, offsets: Longs, items: Longs, first_right: int, universe: int
) -> Longs:
    """Where each run starts. A copy that is not recognised is found as an ordinary pair."""
    starts, marks, count = np.empty(len(items) + 1, np.int64), np.full(universe, -1), 0
    for position in range(len(items)):
        item, before = items[position], items[position - 1]
        same = position > 0 and sets.prints[item] == sets.prints[before]
        same &= (item < first_right) == (before < first_right)
        if same and sets.sizes[item] == sets.sizes[before]:
            for at in range(sets.sizes[item]):
                marks[sets.codes[offsets[before] + at]] = position
            for at in range(sets.sizes[item]):
                same &= marks[sets.codes[offsets[item] + at]] == position
            if same:
                continue
        starts[count] = position
        count += 1
    starts[count] = len(items)
    return starts[: count + 1]
