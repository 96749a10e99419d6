"""The two headline paths against bare loops that only read memory, multiply or count bits."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

from benchmarks import datasets, furthest
from benchmarks.harness import Row, speed_row
from nearfar_engine import Query, Task
from nearfar_engine.arrays import aligned_zeros
from nearfar_engine.kernels.bits import popcount
from nearfar_engine.kernels.bytewise import add_products
from nearfar_engine.kernels.lanes import LANES, at_most, load, splat
from nearfar_engine.sets.nodes import Screen, between, compare

WORDS, ROWS = 8, 40_000


@numba.njit
def read(words: np.ndarray) -> int:
    sums = splat(np.int32(0))
    for at in range(0, len(words), LANES):
        sums += load(words, at)
    return at_most(sums, 0)


@numba.njit(nogil=True)
def multiply(words: np.ndarray, times: int) -> int:
    """So many products of 64 bytes, in registers."""
    codes = load(words, 0)
    a, b, c, d, e, f, g, h = (
        codes,
        codes + 1,
        codes + 2,
        codes + 3,
        codes + 4,
        codes + 5,
        codes + 6,
        codes + 7,
    )
    for turn in range(times // 8):
        a, b = add_products(a, codes, turn), add_products(b, codes, turn)
        c, d = add_products(c, codes, turn), add_products(d, codes, turn)
        e, f = add_products(e, codes, turn), add_products(f, codes, turn)
        g, h = add_products(g, codes, turn), add_products(h, codes, turn)
    return at_most(a + b + c + d + e + f + g + h, 0)


@numba.njit
def count_bits(words: np.ndarray, times: int) -> int:
    """So many exclusive ors, counts and sums of 512 bits, in registers."""

    a = b = c = d = splat(np.int32(0))
    e, f, g, h = load(words, 0), load(words, 16), load(words, 32), load(words, 48)
    for turn in range(times // 4):
        own = splat(np.int32(turn))
        a, b = a + popcount(e ^ own), b + popcount(f ^ own)
        c, d = c + popcount(g ^ own), d + popcount(h ^ own)
    return at_most(a + b + c + d, 0)


def run() -> Iterator[Row]:
    data, rng = datasets.wordnet(), np.random.default_rng(0)
    sketch, ask = (
        furthest.built(data).scanner.sketch,
        partial(furthest.ours, data, Query("furthest")),
    )
    words = np.concatenate([sketch.codes.ravel(), sketch.terms.view(np.int32).ravel()])
    ours = partial(furthest.one_by_one, ask, data.queries[:32])
    peer = {f"reading its {words.nbytes / 1e6:.0f} MB": lambda: [read(words) for _ in range(32)]}
    yield speed_row("Exact furthest 10, one query, WordNet", ours, peer, 32, None, "")
    peer = {"its byte products alone": partial(multiply, words, 256 * data.rows.size // 64)}
    yield speed_row(
        "The same, batches of 256", partial(ask, data.queries[:256]), peer, 256, None, ""
    )

    codes, rows = aligned_zeros((ROWS, WORDS), np.int32), np.arange(ROWS, dtype=np.int32)
    codes[:] = rng.integers(-(2**31), 2**31, codes.shape)
    screen = Screen(codes, 0 * rows, np.tile(np.float32([78, 0]), (ROWS, 1)), rows)
    pairs = ROWS * (ROWS - 1) // 2
    ours = partial(
        compare, between(rows, rows), screen, lambda found: found[:, 0] * 0.0, id, Task()
    )
    peer = {"its bit counts alone": partial(count_bits, words, pairs * WORDS // LANES)}
    yield speed_row(
        "A join's comparison of a million sketch pairs", ours, peer, pairs / 1e6, None, ""
    )
