"""The rotation and the SIMD products with RaBitQ codes, against plain NumPy."""

import numba
import numpy as np
import pytest

from nearfar_engine import Segment
from nearfar_engine.kernels.lanes import LANES, store
from nearfar_engine.sources.ivf.partition import residuals_of
from nearfar_engine.sources.ivf.rabitq.bounds import sign_variance
from nearfar_engine.sources.ivf.rabitq.codes import FACTOR, FOUR_BIT_MIDDLE, Rotation, rotate_all
from nearfar_engine.sources.ivf.rabitq.queries import (
    Sums,
    add_up_entries,
    four_bit_product,
    new_rotated_queries,
    rotate_query,
    sums_at,
)


@numba.njit
def kernel_sums(codes, point):
    """Every slot's sum of table entries and its four-bit product, and the query's scales."""
    (groups, blocks, _), slots = codes.signs.shape, codes.signs.shape[1] * LANES
    rotated = new_rotated_queries(1, codes.rotation.orders.shape[1])
    rotate_query(codes.rotation, point, rotated, 0, 1.0)
    sums = Sums(np.empty(slots, np.int32), np.empty(slots, np.float32))
    add_up_entries(codes.signs, groups, rotated.tables[0], np.arange(blocks).astype(np.int32), sums)
    found = np.empty((2, slots), np.float32)
    for block in range(blocks):
        store(found, block * LANES, sums_at(sums, groups, block))
    for slot in range(slots):
        found[1, slot] = four_bit_product(codes.four_bits, slot, rotated.weights[0])
    return found, rotated.scales


@numba.njit
def variance_of_signs(width, square, step):
    return sign_variance(width, width, square, step)


@pytest.mark.parametrize("dim", [50, 128, 300])
def test_the_rotation_keeps_products_and_spreads_every_axis(dim):
    axes = rotate_all(Rotation.random(dim, np.random.default_rng(0)), np.eye(dim, dtype=np.float32))
    assert np.allclose(axes @ axes.T, np.eye(dim), atol=1e-5)
    assert np.mean(axes**4) * axes.shape[1] ** 2 == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("dim", [128, 384, 800])
def test_products_equal_plain_ones_and_err_as_their_variances_say(dim, monkeypatch):
    monkeypatch.setattr("nearfar_engine.sources.ivf.rabitq.codes._LEAST_ROWS", 0)
    segment = Segment.of(np.random.default_rng(dim).standard_normal((3000, dim))).build()
    partition, _, codes, _ = segment.index
    used, blocks = partition.rows >= 0, slice(0, len(partition.block_radii))
    residuals = residuals_of(partition, segment.vectors, blocks).values[used].astype(np.float32)
    rotated = rotate_all(codes.rotation, residuals).astype(np.float64)
    width, signs = rotated.shape[1], np.where(rotated >= 0, 1, -1)
    levels = (
        np.floor(rotated / np.abs(rotated).max(axis=1, keepdims=True) * 7.99 + 8) - FOUR_BIT_MIDDLE
    )
    factors = codes.sign_terms[0, :, FACTOR].ravel()[used], codes.four_bit_terms[used, FACTOR]
    # With a row's own residual as the query, its sums are the largest or the least possible.
    for query in (residuals[0], -residuals[0], np.eye(dim, dtype=np.float32)[7]):
        (sums, products), (scales,) = kernel_sums(codes, query)
        point, true = rotate_all(codes.rotation, query[None])[0], residuals @ query
        by_signs = sums[used] * scales["step"] - scales["zero"]
        by_four_bits = products[used] * scales["weight_step"] - scales["weight_zero"]
        assert np.abs(by_signs - signs @ point).max() < scales["step"] * np.sqrt(width)
        assert np.quantile(np.abs(by_four_bits - levels @ point), 0.99) < scales[
            "weight_step"
        ] * 3 * np.sqrt(width)
        deviations = (
            np.sqrt(variance_of_signs(width, float(query @ query), scales["step"])),
            scales["four_bit_error"],
        )
        for estimate, factor, deviation in zip(
            (by_signs, by_four_bits), factors, deviations, strict=True
        ):
            errors = (estimate - true / factor) / deviation
            assert abs(errors.mean()) < 0.15
            assert 0.85 < errors.std() < 1.1
