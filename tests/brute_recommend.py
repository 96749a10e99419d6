"""A recommendation in plain Python, as the manual defines it."""

from collections import Counter

import numpy as np

from nearfar_engine.scoring.metrics import METRICS, all_distances
from tests import brute


def all_pairs(metric, vectors, rows):
    """[vector, row]. A zero vector is at the cosine distance 1 from all."""
    with np.errstate(invalid="ignore"):
        found = [brute.distances(metric, vector, rows) for vector in vectors]
    return np.nan_to_num(np.reshape(found, (len(vectors), len(rows))), nan=1.0)


def engine_pairs(metric, vectors, rows):
    """The same by the engine's own distance, so that near ties fall the same way as there."""
    matrix = np.array(vectors, np.float32).reshape(-1, rows.shape[1])
    return all_distances(METRICS.index(metric), matrix, rows)


def mean_of(metric, like, weights):
    points = np.asarray(like, np.float32).astype(float)
    if metric == "cosine" and len(points) > 1:
        points /= np.sqrt((points**2).sum(axis=1, keepdims=True))
    return np.average(points, axis=0, weights=weights if len(points) > 1 else None)


def recommend(metric, rows, like, asked, allowed, boosts, groups, pairs=engine_pairs):
    """Each hit's (row, distance, score, closest example).

    `asked` has the other fields of the request, with vectors in place of ids. `groups` gives a
    row's groups, each as a pair of its name and its cap.
    """
    between = "cosine" if metric == "dot" else metric
    k, offset, spacing = asked.get("k", 10), asked.get("offset", 0), asked.get("spacing", -1)
    to_like, is_any = pairs(metric, like, rows), asked.get("combine") == "any"
    queries = like if is_any else [mean_of(metric, like, asked.get("weights"))]
    distances = pairs(metric, queries, rows).min(axis=0)
    scores = (distances if asked.get("order") == "furthest" else -distances) + boosts
    to_closest_like = pairs(between, like, rows).min(axis=0)
    radii = np.reshape(asked.get("within", 0), (-1, 1))
    qualifies = (
        allowed
        & (distances >= asked.get("min_distance", -np.inf))
        & (distances <= asked.get("max_distance", np.inf))
        & ~(pairs(between, asked.get("unlike", []), rows) < to_closest_like).any(axis=0)
        & ~(pairs(between, asked.get("avoid", []), rows) <= radii).any(axis=0)
    )
    left = [row for row in np.argsort(-scores, kind="stable").tolist() if qualifies[row]]
    diversity, pool = asked.get("diversity"), left[: asked.get("pool", max(100, 5 * k))]
    scaled = (scores[pool] - scores[pool].min(initial=np.inf)) / (
        (pool and np.ptp(scores[pool])) or 1
    )
    relevance = {} if diversity is None else dict(zip(pool, (1 - diversity) * scaled, strict=True))
    is_scaled = pool and between != "cosine"
    unit = (pairs(between, [rows[pool[0]]], rows[pool]).max() or 1) if is_scaled else 1

    hits, counts, to_hits = [], Counter(), np.full(len(rows), np.inf)
    while left and len(hits) < offset + k:
        in_pool = [row for row in left[: len(pool)] if row in relevance]
        marginal = [
            relevance[row] + (diversity * (to_hits[row] / unit) if hits else 0) for row in in_pool
        ]
        left.remove(row := in_pool[np.argmax(marginal)] if in_pool else left[0])
        if to_hits[row] > spacing and all(counts[name] < most for name, most in groups(row)):
            hits.append(row)
            counts.update(name for name, _ in groups(row))
            to_hits = np.minimum(to_hits, pairs(between, [rows[row]], rows)[0])
    return [(row, distances[row], scores[row], to_like[:, row].argmin()) for row in hits[offset:]]
