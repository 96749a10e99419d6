"""The two headline paths against bare loops that only read memory, multiply or count bits."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

from benchmarks import datasets, furthest
from benchmarks.harness import Row, one_by_one, speed_row
from nearfar_engine import Query, Task
from nearfar_engine.arrays import aligned_zeros
from nearfar_engine.joins.compare.buckets import between, compare
from nearfar_engine.joins.compare.sketch_filter import IN_BITS, SketchFilter
from nearfar_engine.kernels.bits import total_bits
from nearfar_engine.kernels.bytewise import add_products
from nearfar_engine.kernels.lanes import LANES, Lanes, at_most, load, splat

WORDS, ROWS = 8, 40_000


@numba.njit
def read(words: np.ndarray) -> int:
    sums = splat(np.int32(0))
    for at in range(0, len(words), LANES):
        sums += load(words, at)
    return at_most(sums, 0)


@numba.njit(nogil=True)
def multiply(words: np.ndarray, times: int) -> int:
    """So many products of 64 bytes, in registers. Sums serve as codes, so that none repeats."""
    one, two, three, four = words[0], words[1], words[2], words[3]

    def step(sums: Lanes) -> Lanes:
        half = add_products(add_products(sums, sums, one), sums, two)
        return add_products(add_products(half, sums, three), sums, four)

    a, b, c, d = load(words, 0), load(words, 1), load(words, 2), load(words, 3)
    e, f, g, h = load(words, 4), load(words, 5), load(words, 6), load(words, 7)
    for _ in range(times // 32):
        a, b, c, d = step(a), step(b), step(c), step(d)
        e, f, g, h = step(e), step(f), step(g), step(h)
    return at_most(a + b + c + d + e + f + g + h, 0)


@numba.njit
def count_bits(words: np.ndarray, times: int) -> int:
    """So many exclusive ors, counts and sums of 512 bits, in registers or the nearest cache."""
    sums = splat(np.int32(0))
    a, b, c, d = load(words, 0), load(words, 1), load(words, 2), load(words, 3)
    e, f, g, h = load(words, 4), load(words, 5), load(words, 6), load(words, 7)
    for turn in range(times // 8):
        own = splat(np.int32(turn))
        sums += total_bits((a ^ own, b ^ own, c ^ own, d ^ own, e ^ own, f ^ own, g ^ own, h ^ own))
    return at_most(sums, 0)


def run() -> Iterator[Row]:
    data, rng = datasets.wordnet(), np.random.default_rng(0)
    index = furthest.built(data).index
    codes, ask = index.codes, partial(furthest.ours, data, Query("furthest"))
    words = np.concatenate([codes.words.ravel(), codes.terms.view(np.int32).ravel()])
    ours = partial(one_by_one, ask, data.queries[:32])
    peer = {f"reading its {words.nbytes / 1e6:.0f} MB": lambda: [read(words) for _ in range(32)]}
    yield speed_row("Exact furthest 10, one query, WordNet", ours, peer, 32, None, "")
    peer = {
        "its byte products alone": partial(
            multiply, words, 256 * len(data.rows) * index.partition.pca.leading // 64
        )
    }
    yield speed_row(
        "The same, batches of 256", partial(ask, data.queries[:256]), peer, 256, None, ""
    )

    rows, pairs = np.arange(ROWS, dtype=np.int32), ROWS * (ROWS - 1) // 2
    peer = {"counting 256 bits alone": partial(count_bits, words, pairs * WORDS // LANES)}
    kinds = {"256-bit codes": (WORDS, 78, IN_BITS), "b-bit sketches": (2 * WORDS, 72, 38)}
    for name, (length, limit, leading) in kinds.items():
        codes = aligned_zeros((ROWS, length), np.int32)
        codes[:] = rng.integers(-(2**31), 2**31, codes.shape)
        sketch_filter = SketchFilter(
            codes, 0 * rows, np.tile(np.float32([limit, 0]), (ROWS, 1)), rows, leading
        )
        ours = partial(
            compare, between(rows, rows), sketch_filter, lambda found: found[:, 0] * 0.0, id, Task()
        )
        work = f"A join's filtering of a million pairs, by {name}"
        yield speed_row(work, ours, peer, pairs / 1e6, None, "")
