"""Which pairs pass a sketch filter, against counting every position of every pair."""

import numpy as np
import pytest

from nearfar_engine import Task
from nearfar_engine.joins.compare.buckets import across, compare, within
from nearfar_engine.joins.compare.sketch_filter import IN_BITS, SketchFilter

SIZES = [2, 3, 127, 1, 128, 255, 5, 256, 257, 90, 90, 90, 90, 90, 90, 512, 513, 1100, 7]


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(
    ("width", "limit", "leading"),
    [(1, 60, IN_BITS), (4, 56, 28), (4, 128, 0), (4, 128, 27), (4, 50, 63), (4, 50, 64)],
)
def test_a_sketch_filter_passes_just_the_pairs_in_its_limits(width, limit, leading, two_sided):
    rng, count = np.random.default_rng(limit + leading), 1200
    hashes = np.where(
        rng.random((count, 128)) < rng.choice([0.0, 0.2, 0.3, 1], (count, 1)),
        rng.integers(16, size=(count, 128)),
        rng.integers(16, size=128),
    ).astype(np.uint8)
    codes = (hashes[:, ::2] | hashes[:, 1::2] << 4).view(np.int32)
    positions = hashes if width == 4 else np.unpackbits(codes.view(np.uint8), axis=1)
    lowest = np.sort(rng.integers(count // 2, size=count)).astype(np.int32)
    groups = [np.sort(rng.choice(count, size, replace=False)) for size in SIZES]
    on_right = rng.random(count) < 0.4 if two_sided else None

    expected = []
    for group in groups:
        for row in group:
            others = group[(group < row) & (group >= lowest[row])]
            others = others[on_right[others] != on_right[row]] if two_sided else others
            differ = positions[others] != positions[row]
            near = differ.sum(axis=1) <= limit
            near &= leading == IN_BITS or differ[:, :64].sum(axis=1) <= leading
            expected += (row << 32 | others[near]).tolist()

    stops, found = np.cumsum(SIZES), []
    buckets = within(np.concatenate(groups).astype(np.int32), stops - SIZES, stops)
    sketch_filter = SketchFilter(
        codes, lowest, np.tile(np.float32([limit, 0]), (count, 1)), lowest, leading
    )
    compare(
        across(buckets, on_right), sketch_filter, lambda p: np.ones(len(p)), found.append, Task()
    )
    assert len(expected) > 1000
    assert sorted(np.concatenate([some.keys for some in found]).tolist()) == sorted(expected)
