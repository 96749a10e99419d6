"""Starting a join of two collections, or of one with itself."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nearfar_engine import Join, Joined, Sets, Task, join_sets, join_vectors
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.joins.results import bundles_of
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets import SetCollection
from nearfar_server.cluster import DaskExecutor
from nearfar_server.errors import InvalidError, NotFoundError, quoted
from nearfar_server.jobs import Job
from nearfar_server.memory import release_memory

Side = tuple[Collection[Any, Any], Snapshot[Any]]


def start_join(catalog: Catalog, left: str, right: str | None, join: Join) -> Job:
    """The join sees the collections as they are now, however long it is queued."""
    named = {"left": left} | ({} if right is None else {"right": right})
    collections = [_joinable(catalog, field, name) for field, name in named.items()]
    _check_alike(collections[0], collections[-1], join)
    sides = [(collection, collection.snapshot) for collection in collections]
    if cluster := catalog.context.cluster:
        cluster.connection.require()

    def work(job: Job) -> dict[str, Any]:
        task = catalog.context.task(advance=job.advance, cancelled=job.cancelled)
        try:
            executor = DaskExecutor(cluster.connection, task) if cluster else None
            task = replace(task, executor=executor, spill=catalog.context.store.spill)
            start = time.perf_counter()
            joined, ids = _join(sides, join, task.part(0.9))
            result = _result_of(joined, time.perf_counter() - start)
            with catalog.context.store.stage(bundles_of(joined, ids, task.part(0.1))) as staged:
                task.check()
                catalog.context.store.commit(job.record_as_done(result), staged)
        finally:
            release_memory()
        return result

    settings = {"left": left, "right": right, **asdict(join)}
    return catalog.jobs.start("join", " × ".join(named.values()), work, settings)


def _result_of(joined: Joined, seconds: float) -> dict[str, Any]:
    return {
        "pairs": joined.pair_count,
        "groups": len(joined.groups.starts) - 1,
        "method": joined.method,
        "exact": joined.method == "allpairs",
        "estimated_recall": joined.estimated_recall,
        "repetitions": joined.repetitions,
        "candidates": joined.candidates,
        "seconds": round(seconds, 4),
    }


def _joinable(catalog: Catalog, field: str, name: str) -> Collection[Any, Any]:
    kind = catalog.kind_of(name)
    if kind is None:
        raise NotFoundError(f"{field}: there is no set collection or index named {quoted(name)}")
    if not issubclass(kind, Index | SetCollection):
        raise InvalidError(f"{field}: {quoted(name)} is neither a set collection nor an index")
    return catalog.get(kind, name)


def _check_alike(left: Collection[Any, Any], right: Collection[Any, Any], join: Join) -> None:
    if type(left) is not type(right):
        raise InvalidError("right: sets are joined with sets, and vectors with vectors")
    if isinstance(left, Index) and isinstance(right, Index):
        if join.measure != "cosine":
            raise InvalidError('measure: indexes are joined with "measure": "cosine"')
        if (left.dim, left.needs) != (right.dim, right.needs):
            raise InvalidError("right: expected an index with the `dim` and `embedder` of `left`")
    elif len({left.config.tokenizer, right.config.tokenizer} - {None}) > 1:
        raise InvalidError("right: its `tokenizer` is not that of `left`, so their tokens differ")


def _join(sides: list[Side], join: Join, task: Task) -> tuple[Joined, list[Ragged]]:
    """Also gives the ids of each side's rows."""
    task.reserve(
        sum(part.columns.nbytes for _, side in sides for part in side.parts),
        "this join",
        "join less",
    )
    left, *right = columns = [_live_columns(*side) for side in sides]
    if "vectors" in left.arrays:
        vectors = [one.arrays["vectors"] for one in right]
        joined = join_vectors(left.arrays["vectors"], vectors[0] if right else None, join, task)
    else:
        sets = [Sets(one.ragged["tokens"].values, one.ragged["tokens"].offsets) for one in columns]
        joined = join_sets(sets[0], sets[1] if right else None, join, task)
    return joined, [one.ragged["ids"] for one in columns]


def _live_columns(collection: Collection[Any, Any], snapshot: Snapshot[Any]) -> Columns:
    """Without zero vectors, which have no cosine and so are similar to nothing."""
    of_vectors, runs = isinstance(collection, Index), []
    for part in snapshot.parts:
        columns, keep = part.columns.only("ids", "vectors" if of_vectors else "tokens"), part.mask()
        runs.append((columns, keep & columns.arrays["vectors"].any(axis=1) if of_vectors else keep))
    if len(runs) == 1 and runs[0][1].all():
        return runs[0][0]
    if runs:
        return gather(runs)
    nothing = Ragged.of_texts([])
    if of_vectors:
        return Columns.of(
            {"ids": nothing, "vectors": np.zeros((0, collection.config.dim), np.float32)}
        )
    return Columns.of({"ids": nothing, "tokens": nothing})
