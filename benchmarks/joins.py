"""Set joins on one thread, preparation included, beside rensa and two exact peers."""

import csv
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count

from rensa import RMinHash, RMinHashLSH
from SetSimilaritySearch import all_pairs

from benchmarks import datasets
from benchmarks.harness import Row, duration, race
from benchmarks.plain_allpairs import plain_allpairs
from benchmarks.server import serving
from nearfar import Client
from nearfar_engine import Join, Joined, Sets, join_sets

RENSA_ROWS = {"WordNet trigrams": (4, 3, 5), "TOKENS10K": (6, 5, 7)}
RENSA_BANDS = (8, 12, 16, 24, 32, 48, 64)
"""For each number of rows a band, the fewest bands that reach the recall are timed."""


@cache
def rensa_input(sets: tuple[tuple[int, ...], ...]) -> tuple[list[list[str]], list[frozenset[int]]]:
    names = [str(token) for token in range(max(map(max, sets)) + 1)]
    return [[names[token] for token in one] for one in sets], list(map(frozenset, sets))


def by_rensa(
    sets: list[tuple[int, ...]], rows: int, bands: int, patience: float = math.inf
) -> Callable[[], int]:
    texts, exact = rensa_input(tuple(sets))

    def run() -> int:
        deadline = time.perf_counter() + patience
        hashes = RMinHash.from_token_sets(texts, rows * bands, 0)
        index, pairs = RMinHashLSH(0.5, rows * bands, bands), 0
        for row, (one, sketch) in enumerate(zip(exact, hashes, strict=True)):
            for other in index.query(sketch):
                # The sketch's estimate is far cheaper than the sets' overlap, so it goes first.
                if sketch.jaccard(hashes[other]) >= 0.35:
                    pairs += 3 * len(one & exact[other]) >= len(one) + len(exact[other])
            index.insert(row, sketch)
            if time.perf_counter() > deadline:
                break
        return pairs

    return run


def timed(run: Callable[[], int]) -> tuple[float, int]:
    """One run: these peers take many seconds."""
    start = time.perf_counter()
    found = run()
    return time.perf_counter() - start, found


def seeded(sets: Sets, join: Join) -> Callable[[], Joined]:
    """A join with a new seed each time, since luck decides how many repetitions it takes."""
    seeds = count()
    return lambda: join_sets(sets, None, replace(join, seed=next(seeds)))


def against(
    work: str, sets: Sets, join: Join, peer: str, run: Callable[[], int], target: float | None
) -> Row:
    true = join_sets(sets, None, Join(join.threshold)).pair_count
    ours, joins = seeded(sets, join), []

    def record() -> None:
        joins.append(replace(ours(), pairs=None))

    before, (theirs, found), after = race(record, rounds=5), timed(run), race(record, rounds=5)
    if theirs < 1:  # One short run would be mostly noise.
        (theirs,) = race(run, rounds=5)
    own, recall = (before[0] + after[0]) / 2, min(joined.pair_count for joined in joins) / true
    least = " at least" if recall < 1 else ""
    quality = f"`{joins[0].method}`, recall{least} {recall:.3f} of {true:,} pairs"
    peer = f"{peer}, {duration(theirs)}"
    return Row(
        work, duration(own), peer, theirs / own, target, f"{quality}; the peer's {found / true:.3f}"
    )


def against_rensa(name: str, lists: list[tuple[int, ...]], target: float) -> Row:
    sets, times = Sets.of(lists), {}
    true = join_sets(sets, None, Join(0.5)).pair_count
    for rows in RENSA_ROWS[name]:
        # Fewer bands than this would miss a third of the pairs even at a similarity of 0.6.
        for bands in (bands for bands in RENSA_BANDS if bands * 0.6**rows > 1):
            patience = min(times.values(), default=math.inf)
            taken, found = timed(by_rensa(lists, rows, bands, patience))
            if found >= 0.9 * true:
                times[rows, bands] = taken
            if found >= 0.9 * true or taken > patience:
                break
    rows, bands = min(times, key=times.__getitem__)
    peer, run = f"rensa, {bands} bands of {rows}", by_rensa(lists, rows, bands)
    return against(
        f"Join at 0.5, recall 0.9, {name}", sets, Join(0.5, recall=0.9), peer, run, target
    )


def exact(name: str, lists: list[tuple[int, ...]]) -> Row:
    """Against the faster of a library and the textbook algorithm, compiled."""
    sets, just_below = Sets.of(lists), math.nextafter(0.8, 0)
    plain_allpairs(Sets.of(lists[:10]), 4, 5)
    peers = {
        "SetSimilaritySearch": lambda: sum(1 for _ in all_pairs(lists, "jaccard", just_below)),
        "plain AllPairs in Numba": partial(plain_allpairs, sets, 4, 5),
    }
    peer = min(peers, key=lambda one: timed(peers[one]))
    return against(f"Join at 0.8, exact, {name}", sets, Join(0.8), peer, peers[peer], None)


def entity_resolution() -> Row:
    def read(name: str) -> list[list[str]]:
        path = datasets.located(f"dblp-acm/{name}.csv", "get DBLP-ACM from Leipzig University")
        with path.open(encoding="utf-8", newline="") as file:
            return list(csv.reader(file))[1:]

    with serving() as server, Client(server.url) as client:
        for name in ("dblp", "acm"):
            ids, texts = zip(
                *((row[0], f"{row[1]} {row[2]} {row[4]}") for row in read(name)), strict=True
            )
            client.create_sets(name, {"kind": "qgrams"}).upsert(ids, texts=texts)
        job = client.join("dblp", "acm", threshold=0.5)
        found = {(pair.left, pair.right) for pair in job.pairs()}
    gold = set(map(tuple, read("gold")))
    right = len(found & gold)
    return Row(
        "Gold pairs found over HTTP, DBLP × ACM, trigrams at 0.5",
        f"{right:,} in {duration(job.result['seconds'])}",
        f"the gold standard, {len(gold):,}",
        right / len(gold),
        None,
        f"precision {right / len(found):.3f}, F1 {2 * right / (len(found) + len(gold)):.3f}",
    )


def run() -> Iterator[Row]:
    trigrams, retail = datasets.trigrams(), datasets.retail()
    yield against_rensa("WordNet trigrams", trigrams, 8)
    yield against_rensa("TOKENS10K", datasets.tokens10k(), 25)
    yield exact("retail", retail)
    yield entity_resolution()
