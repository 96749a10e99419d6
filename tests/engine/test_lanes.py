"""The operations that have code of their own for each kind of CPU, against plain NumPy."""

import numba
import numpy as np
import pytest

from nearfar_engine import Segment
from nearfar_engine.kernels.bits import block_distances
from nearfar_engine.kernels.lanes import LANES, load, store, store_where
from nearfar_engine.vectors.probes import aim
from nearfar_engine.vectors.products import byte_products


@numba.njit
def selections(values):
    out = np.zeros((1 << LANES, LANES), np.int32)
    for flags in range(1 << LANES):
        store_where(out, flags * LANES, load(values, 0), flags)
    return out


@numba.njit
def by_block(measure, blocks, words):
    out = np.empty(LANES, np.int32)
    store(out, 0, measure(blocks, 0, words))
    return out


def test_every_choice_of_lanes_is_stored_in_order():
    values = np.arange(100, 100 + LANES, dtype=np.int32)
    chosen = (np.arange(1 << LANES)[:, None] >> np.arange(LANES) & 1).astype(bool)
    written = np.arange(LANES) < chosen.sum(axis=1, keepdims=True)
    assert (selections(values)[written] == np.broadcast_to(values, chosen.shape)[chosen]).all()


@pytest.mark.parametrize("words", [2, 4, 6, 8, 14, 128])
def test_bits_are_counted(words):
    rng = np.random.default_rng(words)
    blocks = rng.integers(-(2**31), 2**31, (1, words, LANES), np.int32)
    code = rng.integers(-(2**31), 2**31, words, np.int32)
    blocks[0, :, 0], blocks[0, :, 1] = code, ~code
    expected = np.bitwise_count((blocks[0] ^ code[:, None]).view(np.uint32)).sum(axis=0)
    assert (by_block(block_distances, blocks, code) == expected).all()


@pytest.mark.parametrize("signs", [[1], [-1], [1, -1], [1, 1, -1, -1], [1] * 4 + [-1] * 4, [1, 0]])
def test_byte_products_do_not_overflow_on_the_largest_codes(signs):
    rng = np.random.default_rng(0)
    layout = Segment.of(rng.normal(size=(64, 64)), "dot").build().scanner.layout
    queries = np.resize(signs, 64) * (1 + rng.random((50, 64)) * rng.random((50, 1)))
    for weights in aim(layout, queries.astype(np.float32)).weights:
        levels = weights.view(np.int8).astype(np.int64)
        assert np.abs(levels).max() >= 12
        # Each lane holds one row: all ones, or only where the weights have one sign.
        stored = np.full((4, 3, LANES, 4), 255, np.uint8)
        stored[:, :, 1] = np.where(levels.reshape(4, 4, 4)[:, :3] > 0, 255, 3)
        stored[:, :, 2] = np.where(levels.reshape(4, 4, 4)[:, :3] < 0, 255, 3)
        codes = np.concatenate([stored, np.full((4, 1, LANES, 4), 252)], axis=1)
        expected = np.einsum("gwlb,gwb->l", codes, levels.reshape(4, 4, 4))
        found = by_block(byte_products, stored.view(np.int32).reshape(1, 12, LANES), weights)
        assert (found == expected).all()
