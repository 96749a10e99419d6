"""Nearest neighbours on one thread, beside FAISS, ScaNN and SymphonyQG. Writes a plot."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import faiss
import numpy as np

from benchmarks import datasets, faiss_peers, graph, other_peers, truth
from benchmarks.datasets import Dataset, Matrix
from benchmarks.furthest import faiss_rows, flat_peers
from benchmarks.harness import BATCH, QUERY_MODES, Row, race, speed_row
from benchmarks.plots import figure
from benchmarks.sweep import Found, Peer, Search, fastest
from nearfar_engine import Query, search
from nearfar_engine.arrays import size_of

K, RECALL = 10, 0.95
PLOTTED_RECALLS = (0.6, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998)
ONE, BATCHES = QUERY_MODES
SHORT_INDEXES = (
    *(f"PQ{codes}x4fs,RFlat" for codes in (16, 32, 64)),
    *(f"IVF{cells},PQ{codes}x4fs,RFlat" for cells in (64, 256) for codes in (32, 64)),
    "RaBitQfs,RFlat",
    "IVF256,RaBitQfs,RFlat",
    "IVF256,Flat",
    "HNSW16",
    "HNSW32",
)
"""FAISS's indexes for 64 dimensions."""
FAST_SCAN, HNSW, SCANN, SYMPHONY = "FAISS fast scan and IVF", "FAISS HNSW", "ScaNN", "SymphonyQG"
OUR_GRAPH = "nearfar, graph"


class Contest:
    """One data set. Every peer looks for the largest inner products, which for rows of unit
    length are the least distances."""

    def __init__(self, data: Dataset, metric: str, indexes: tuple[str, ...]) -> None:
        self.data, self.queries = data, data.queries[:BATCH]
        self.keys = -self.queries.astype(np.float64) @ data.rows.T.astype(np.float64)
        self.segments = [graph.with_graph(data.rows, metric)]
        scann_options = product(other_peers.SCANN_LEAVES, other_peers.SCANN_DIMENSIONS)
        self.families = {
            FAST_SCAN: [faiss_peers.peer(data, name, K) for name in indexes if "HNSW" not in name],
            HNSW: [faiss_peers.peer(data, name, K) for name in indexes if "HNSW" in name],
            SCANN: [other_peers.scann_peer(data, *options, K) for options in scann_options],
            SYMPHONY: [other_peers.symphony_peer(data, *s, K) for s in other_peers.SYMPHONY_SHAPES],
        }
        self.plotted = {family: peers[-1] for family, peers in self.families.items()}
        """Each family's fastest in a batch at `RECALL`, or else its largest."""

    def ours(self, recall: float) -> Search:
        ask = partial(search, self.segments, query=Query("nearest", K, recall=recall))
        return lambda queries: ask(queries)[1::-1]

    def recall(self, found: Found) -> float:
        return truth.recall(self.keys, found[1])

    def tuned(self, peers: list[Peer], least: float) -> dict[str, Search]:
        return fastest(peers, self.queries, self.recall, least)

    def row(
        self, recall: float, mode: str, peers: dict[str, Callable[[], object]], target: float | None
    ) -> Row:
        label, ours = "exact" if recall == 1 else f"at recall {recall}", self.ours(recall)
        work = f"Nearest 10, {label}, {mode}, {self.data.name}"
        quality = f"recall {self.recall(ours(self.queries)):.3f}"
        return speed_row(work, self.timed(ours, mode), peers, BATCH, target, quality)

    def timed(self, ask: Callable[[Matrix], object], mode: str) -> Callable[[], object]:
        return partial(QUERY_MODES[mode], ask, self.queries)

    def exact_row(self, mode: str) -> Row:
        index = faiss.IndexFlatIP(self.data.rows.shape[1])
        index.add(self.data.rows)
        return self.row(1, mode, flat_peers(self.timed(partial(faiss_rows, index), mode)), None)

    def approximate_rows(self, targets: dict[tuple[str, str], float]) -> Iterator[Row]:
        """A row for each family of peers that reaches the recall."""
        for family, peers in self.families.items():
            tuned = self.tuned(peers, RECALL)
            for mode in QUERY_MODES if tuned else ():
                timed = {name: self.timed(ask, mode) for name, ask in tuned.items()}
                row = self.row(RECALL, mode, timed, targets.get((family, mode)))
                kind = "graphs" if family in (HNSW, SYMPHONY) else "scans"
                yield replace(row, group=f"{row.work}, {kind}")
                self.plotted[family] = next(p for p in peers if row.peer.startswith(f"{p.name},"))

    def graph_rows(self, targets: dict[tuple[str, str], float]) -> Iterator[Row]:
        """Against each family of graphs or, if none reaches the recall, against our exact scan."""
        ((label, ours),) = self.tuned([graph.as_peer(self.segments)], RECALL).items()
        rivals = {family: self.tuned(self.families[family], RECALL) for family in (HNSW, SYMPHONY)}
        rivals = {family: tuned for family, tuned in rivals.items() if tuned}
        for family, tuned in (rivals or {"": {"our exact scan": self.ours(1)}}).items():
            for mode in QUERY_MODES:
                work = f"Nearest 10 by `graph`, {mode}, {self.data.name}"
                timed = {name: self.timed(ask, mode) for name, ask in tuned.items()}
                target = targets.get((family, mode))
                yield speed_row(work, self.timed(ours, mode), timed, BATCH, target, label)

    def memory_row(self) -> Row:
        """The peer's is its file, less the float32 rows that both keep."""
        data, ours = self.data, size_of(self.segments[0].methods["graph"])
        theirs = other_peers.symphony_path(data, 32, 32).stat().st_size - data.rows.nbytes
        sizes = f"{ours / 2**20:.0f} MiB", f"SymphonyQG, degree 32, {theirs / 2**20:.0f} MiB"
        share = f"{ours / data.rows.nbytes:.2f} of the float32 data"
        return Row(f"Memory that `graph` adds, {data.name}", *sizes, theirs / ours, None, share)

    def point(self, ask: Search) -> tuple[float, float]:
        """The recall, and the microseconds a query in a batch."""
        micros = race(self.timed(ask, BATCHES), rounds=3)[0] / BATCH * 1e6
        return self.recall(ask(self.queries)), micros

    def plot(self, panel: Any) -> None:
        ours = [self.point(self.ours(recall)) for recall in (0.5, 0.8, 0.9, 0.95, 0.99, 1)]
        panel.plot(
            *zip(*ours, strict=True), "o-", label="nearfar, scan", color="black", markersize=4
        )
        for family, peer in {OUR_GRAPH: graph.as_peer(self.segments), **self.plotted}.items():
            reached = (self.tuned([peer], recall).values() for recall in PLOTTED_RECALLS)
            points = [self.point(ask) for asks in reached for ask in asks]
            style = "ks--" if family == OUR_GRAPH else ".-"
            panel.plot([p[0] for p in points], [p[1] for p in points], style, label=family, ms=4)
        panel.set(title=self.data.name, xlabel="measured recall", ylabel="µs a query", yscale="log")


def run() -> Iterator[Row]:
    faiss.omp_set_num_threads(1)
    scans = (FAST_SCAN, HNSW, SCANN)
    contests = (
        (datasets.complete_journey, "dot", SHORT_INDEXES, {(f, ONE): 1.3 for f in scans}),
        (datasets.wordnet, "euclidean", faiss_peers.INDEXES, {(f, BATCHES): 1 for f in scans}),
    )
    with figure("nearest", columns=2) as panels:
        for panel, (data, metric, indexes, targets) in zip(panels, contests, strict=True):
            contest = Contest(data(), metric, indexes)
            yield from map(contest.exact_row, QUERY_MODES)
            yield from contest.approximate_rows(targets)
            yield from contest.graph_rows({(SYMPHONY, BATCHES): 0.6})
            yield contest.memory_row()
            contest.plot(panel)
        panels[1].legend()
