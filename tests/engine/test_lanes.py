"""The operations that have code of their own for each kind of CPU, against plain NumPy."""

import numba
import numpy as np
import pytest

from nearfar_engine import Task
from nearfar_engine.kernels.bits import block_distances
from nearfar_engine.kernels.bytewise import half_products, look_up
from nearfar_engine.kernels.lanes import LANES, load, store, store_where
from nearfar_engine.scoring.metrics import DOT
from nearfar_engine.sources.ivf.codes import (
    TILE,
    byte_products,
    pack_six_bits,
    shared_products,
    unpack,
)
from nearfar_engine.sources.ivf.partition import build_partition
from nearfar_engine.sources.ivf.queries import prepare_queries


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


@numba.njit
def by_tile(codes, weights):
    octets = np.empty((1, weights.shape[1], LANES), np.int32)
    out = np.empty((TILE, LANES), np.int32)
    unpack(codes, 0, octets)
    shared_products(octets, weights, np.arange(TILE), out)
    return out


@numba.njit
def looked_up(tables, indices):
    out = np.empty(LANES, np.int32)
    store(out, 0, look_up(load(tables, 0), load(indices, 0)))
    return out


def test_each_quarter_of_the_lanes_has_its_own_table():
    rng = np.random.default_rng(0)
    tables = rng.permutation(256)[:64].astype(np.uint8).reshape(4, 16)
    indices = rng.permuted(np.tile(np.arange(16, dtype=np.uint8), (4, 1)), axis=1)
    found = looked_up(tables.view(np.int32), indices.view(np.int32)).view(np.uint8)
    assert (found == np.take_along_axis(tables, indices, axis=1).ravel()).all()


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
@pytest.mark.parametrize("dim", [32, 224])
def test_byte_products_do_not_overflow_on_the_largest_codes(signs, dim):
    rng = np.random.default_rng(0)
    partition = build_partition(DOT, rng.standard_normal((64, dim), np.float32), rng, Task())
    queries = np.resize(signs, dim) * (
        1 + rng.random((12 * TILE, dim)) * rng.random((12 * TILE, 1))
    )
    weights = prepare_queries(partition, queries.astype(np.float32)).weights
    for tile in np.split(weights, 12):
        levels = tile.view(np.int8).astype(np.int64)
        assert np.abs(levels).max() >= 10
        # Each lane holds one row: the largest codes, those only at weights of one sign, or any.
        rows = rng.integers(64, size=(LANES, dim), dtype=np.uint8)
        rows[0], rows[1:5], rows[5:9] = 63, 63 * (levels > 0), 63 * (levels < 0)
        codes = np.ascontiguousarray(pack_six_bits(rows.view(np.int32)).T[None])
        assert (by_tile(codes, tile) == levels @ rows.T).all()
        assert (by_block(byte_products, codes, tile[0]) == rows @ levels[0]).all()


@numba.njit
def products_of_halves(words, word, into):
    store(into, 0, half_products(load(words, 0), word))


def test_half_products():
    rng, found = np.random.default_rng(0), np.empty(LANES, np.int32)
    for _ in range(50):
        halves = rng.choice([-32_000, 32_000, *rng.integers(-32_000, 32_000, 4)], (LANES + 1, 2))
        words = halves.astype(np.int16).view(np.int32).ravel()
        products_of_halves(words, words[-1], found)
        assert found.tolist() == (halves[:-1] @ halves[-1]).tolist()
