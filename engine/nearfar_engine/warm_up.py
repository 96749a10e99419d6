"""Compile every kernel, or load it from the cache, by running small workloads."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
from numba.core import event

from nearfar_engine.columns import (
    ALL_ROWS,
    ANY_OF,
    KeyIndex,
    Keys,
    LayeredTable,
    Program,
    Table,
    Terms,
    as_text,
    most_frequent,
    patch_objects,
    regroup_lists,
    select_all,
    values_or_zeros,
)
from nearfar_engine.columns.groups import groups_of_rows
from nearfar_engine.columns.row_conditions import NO_CONDITION, bind
from nearfar_engine.columns.terms import sums_for_all_rows
from nearfar_engine.embedding.fjlt import Fjlt, SparseRows
from nearfar_engine.hamming.lookup import Signatures, check
from nearfar_engine.hamming.signatures import Signer
from nearfar_engine.hamming.sizing import Counting, FilterSpec
from nearfar_engine.hamming.tables import build_tables
from nearfar_engine.joins.approximate.cpsjoin import LIMIT, chosen_path
from nearfar_engine.joins.approximate.minhash import embed_vectors
from nearfar_engine.joins.inputs import VectorInput
from nearfar_engine.joins.join import join_sets
from nearfar_engine.joins.request import Join
from nearfar_engine.joins.vectors.triangle import Triangle
from nearfar_engine.kernels.jit import warm_marker
from nearfar_engine.kernels.topk import NO_ROWS
from nearfar_engine.machine import available_cpus
from nearfar_engine.scoring.eligibility import by_mask, with_lazy_tests
from nearfar_engine.scoring.query import Band, Query
from nearfar_engine.searching.library import Request, recommend, search
from nearfar_engine.selection.ranking import Ranking
from nearfar_engine.sets.corpus.prepared import Sets
from nearfar_engine.sets.events import apply_events
from nearfar_engine.sources.ivf.rabitq.codes import Rotation, rotate_all
from nearfar_engine.sources.methods import METHODS
from nearfar_engine.sources.segment import Segment
from nearfar_engine.task import Task


def _vectors() -> None:
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((256, 2), np.float32)
    segment = Segment.of(vectors).build()
    rotate_all(Rotation.random(2, rng), vectors)
    search([Segment.of(vectors)], vectors, Query())
    kinds = Query("furthest", 1), Query("diverse", 2, band=Band(0, 1)), Query("nearest", 1)
    for name, method in METHODS.items():
        query = replace(next(filter(method.can_answer, kinds)), method=name, candidates=2)
        search([segment.build(method(**method.options_for(query)))], vectors[:1], query)


def _recommendations() -> None:
    """One segment is large enough to be scanned, and the other is scored by brute force."""
    vectors = np.random.default_rng(0).standard_normal((8192, 2), np.float32)
    segments = [Segment.of(vectors).build(), Segment.of(vectors[:1])]
    ranking = Ranking(k=1, spacing=0.1, diversity=0.5, pool=2)
    recommend(segments, Request(vectors[:1], ranking, boosts=np.ones(len(vectors) + 1)))
    with_lazy_tests(by_mask(None, len(vectors), 0), NO_ROWS, NO_CONDITION, len(vectors), 1, 1)


def _joins() -> None:
    rng, sets = np.random.default_rng(0), Sets.of([[1, 2], [1, 2, 3]])
    join_sets(sets, sets, Join(0.5))
    join_sets(sets, None, Join(0.5, recall=0.9, method="minhash"))
    join_sets(sets, None, Join(k=1))
    many = rng.standard_normal((LIMIT + 1, 16), np.float32)
    chosen_path(embed_vectors(many, 0.99, rng, Task()), rng, Task())
    VectorInput(many, None, 0.5, 1).verifier(np.zeros((1, 3), np.int32))
    Triangle.of(many, many / np.float32(10), np.zeros(len(many)), 0).join(
        lambda _found: None, Task()
    )


def _filters() -> None:
    for scheme, counting in (("counting", Counting(2)), ("parity", None)):
        signer = Signer.of(FilterSpec(64, 1, 1, 9, scheme=scheme, counting=counting))  # type: ignore[arg-type]
        signatures = signer.sign(np.zeros((1, 8), np.uint8))
        check(signer.shape, [Signatures(signatures)], signatures)
    tables = build_tables(signer.shape, signatures, Task())
    tables.probe(1, signatures, signatures, np.ones(1, np.bool_), 0)


def _embeddings() -> None:
    fjlt = Fjlt.of(2, 1)
    fjlt.embed(np.ones((1, 2)))
    fjlt.embed_sparse(SparseRows(np.arange(2), np.ones(2, np.float32), np.array([0, 2])))


def _columns() -> None:
    table = Table.of(np.frombuffer(bytearray(b'{"a":1}'), np.uint8), np.array([0, 7]))
    mask, attributes = np.ones(1, np.bool_), LayeredTable([table], [ALL_ROWS], [0], ALL_ROWS)
    select_all(attributes, program := Program.of([ANY_OF, 1], b'["a"]', 1), mask)
    bind(attributes, program)
    groups_of_rows(attributes, 0, NO_ROWS)
    sums_for_all_rows(attributes, Terms.of(b'["a"]', [1]))
    most_frequent([(table, np.ones(1, np.bool_))], b'"a"', 1)
    index = KeyIndex.of(table.text, np.array([0, 7]))
    index.find(Keys.of_list(b"[1]"), mask, 0, np.zeros(1, np.int64))
    index.least_bound(mask)
    index.sorted_rows()


def _writes() -> None:
    text, offsets, flags = as_text(b"{},"), np.array([0, 2]), np.zeros(1, np.bool_)
    patch_objects(text, offsets, text, offsets[:1], flags)
    values_or_zeros(text, offsets, as_text(b'"a"'), flags)
    picks, bounds = apply_events(np.arange(4), np.zeros(4), offsets, offsets + 2, 1, 0.0)
    regroup_lists(as_text(b"[0,1,2,3]"), 4, picks, bounds)


_WORKLOADS = {
    "vector search": _vectors,
    "recommendations": _recommendations,
    "embeddings": _embeddings,
    "joins": _joins,
    "filters": _filters,
    "attribute columns": _columns,
    "events and updates": _writes,
}
_FOR_A_HELPER = ("embeddings", "joins", "filters", "attribute columns", "events and updates")


class _BetweenPasses(event.Listener):  # type: ignore[misc]
    """Calls a function before each pass of the compiler, where it is safe to raise."""

    def __init__(self, call: Callable[[], None]) -> None:
        self._call = call

    def on_start(self, _event: object) -> None:
        self._call()

    def on_end(self, _event: object) -> None:
        pass


def warm_up(
    report: Callable[[str], None] = lambda _step: None, check: Callable[[], None] = lambda: None
) -> None:
    """After this no call into the engine compiles. `report` hears of each step that has to.

    `check` is called often, and may raise `KeyboardInterrupt` to stop the work.

    Numba compiles on one thread, so a second process fills half of an empty cache meanwhile.
    """
    marker = warm_marker(__name__)
    is_cold = marker is None or not marker.exists()
    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:run_pass", _BetweenPasses(check)))
        helper = None
        if marker and is_cold and available_cpus() > 1:
            program = (
                f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _help; _help()"
            )
            quiet = subprocess.DEVNULL
            helper = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", program], stderr=quiet)
            )
            stack.callback(helper.kill)
        for name, workload in _WORKLOADS.items():
            if is_cold:
                report(name)
            while helper and name in _FOR_A_HELPER and helper.poll() is None:
                check()
                time.sleep(0.05)
            workload()
    if marker:
        with suppress(OSError):
            marker.touch()


def _help() -> None:
    for name in _FOR_A_HELPER:
        _WORKLOADS[name]()
