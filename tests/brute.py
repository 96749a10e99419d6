"""Plain twins of the fast paths, and data that strains them."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from hypothesis import strategies as st

from nearfar_engine import Segment
from nearfar_engine.sources.ivf.pca import Pca
from nearfar_engine.sources.ivf.transform import apply_transform

METRICS = ("euclidean", "cosine", "dot", "manhattan")
SHAPES = ("normal", "clustered", "grid", "flat", "outliers", "identical")


def distances(metric, query, rows):
    q, x = np.asarray(query, np.float32).astype(np.float64), np.asarray(rows, np.float32)
    x = x.astype(np.float64).reshape(-1, len(q))
    if metric == "euclidean":
        return np.sqrt(((x - q) ** 2).sum(axis=1))
    if metric == "manhattan":
        return np.abs(x - q).sum(axis=1)
    products = (x * q).sum(axis=1)
    if metric == "dot":
        return -products
    return (1 - products / np.sqrt((x * x).sum(axis=1) * (q * q).sum())).clip(0, 2)


def rounding(metric, query, rows):
    """How far two float64 sums of the same terms, in another order, may differ."""
    size = np.abs(distances("dot", np.abs(query), np.abs(rows))) if metric == "dot" else 0
    return 1e-13 * (size + (metric == "cosine") + np.abs(distances(metric, query, rows)))


def points(rng, shape, count, dim):
    values = rng.standard_normal((count, dim))
    if shape == "clustered":
        values = 0.1 * values + rng.standard_normal((12, dim))[rng.integers(12, size=count)]
    elif shape == "grid":
        values = rng.integers(-2, 3, (count, dim)).astype(float)
    elif shape == "flat":
        values = 0.01 * values + rng.standard_normal((count, 5)) @ rng.standard_normal((5, dim))
    elif shape == "outliers":
        values *= np.exp(3 * rng.standard_normal((count, 1)))
    elif shape == "identical":
        values[:] = values[:1]
    return values


def built_with_pca(segment, complete):
    """Built with 32 leading dimensions, where that is possible, however little it would gain."""
    if segment.metric == "manhattan" or segment.vectors.shape[1] <= 32:
        return segment.build()

    def choose(transform, vectors, _training, rng, _task):
        directions = np.linalg.svd(apply_transform(transform, vectors[:200]))[2]
        return Pca.of(directions if complete else directions[:32], 32, rng)

    with patch("nearfar_engine.sources.ivf.partition.choose_pca", choose):
        return segment.build()


BUILDS = (Segment.build, *(partial(built_with_pca, complete=flag) for flag in (False, True)))


@st.composite
def instances(draw):
    """A metric, rows, queries, and the rows as segments with masks."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    metric, shape = draw(st.sampled_from(METRICS)), draw(st.sampled_from(SHAPES))
    count = draw(st.sampled_from([1, 3, 17, 130, 401, 1111]))
    dim = draw(st.sampled_from([1, 2, 3, 15, 16, 17, 33, 70, 131]))
    scale = draw(st.sampled_from([1, 1, 1, 1e-30, 1e-6, 1e5, 1e25]))
    offset = draw(st.sampled_from([0, 0, 10, 1e4]))
    values = (points(rng, shape, count + 6, dim) + offset) * scale
    values[0], values[1] = values[-1], values[1] * draw(st.sampled_from([1, -1, 1e4, 1e-9]))
    values = values.clip(-1e38, 1e38).astype(np.float32)
    values[~values.any(axis=1), 0] = scale
    queries, rows = values[:6], values[6:]
    cuts = np.sort(rng.integers(count + 1, size=draw(st.integers(0, 2))))
    segments = [Segment.of(part, metric) for part in np.split(rows, cuts)]
    build = draw(st.sampled_from(BUILDS))
    segments = [build(segment) if rng.random() < 0.85 else segment for segment in segments]
    allowed = rng.random(count) < draw(st.sampled_from([1, 1, 0.9, 0.5, 0.02]))
    masks = [None if mask.all() else mask for mask in np.split(allowed, cuts)]
    return metric, rows, queries, segments, masks, allowed


def planted(rng, metric, dim, radii):
    """A query, and one row at each of `radii` from it."""
    query, ways = rng.standard_normal(dim), rng.standard_normal((len(radii), dim))
    radii = np.asarray(radii)[:, None]
    if metric == "cosine":
        query /= np.linalg.norm(query)
        ways -= np.outer(ways @ query, query)
    ways /= np.linalg.norm(ways, 1 if metric == "manhattan" else 2, axis=1, keepdims=True)
    if metric == "cosine":
        return query, (1 - radii) * query + np.sqrt(1 - (1 - radii) ** 2) * ways
    return query, query + radii * ways


def looking_up(segment):
    """The built segment, with an exact scan so dear that the look-up scan takes all that it can."""
    index = segment.index
    assert index.rabitq.signs.size
    return replace(segment, index=index._replace(codes=index.codes._replace(cost=1e12)))
