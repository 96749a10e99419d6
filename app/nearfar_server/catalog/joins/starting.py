"""Starting a join of two collections, or of one with itself."""

import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from nearfar_engine import Join, Joined
from nearfar_server.catalog.attributes.conditions import Where
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.joins.inputs import JoinInput, Side
from nearfar_server.catalog.joins.results import bundles_of
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.catalog.views import View
from nearfar_server.cluster import DaskExecutor
from nearfar_server.errors import InvalidError, NotFoundError, quoted
from nearfar_server.jobs import Job
from nearfar_server.memory import release_memory


def start_join(
    catalog: Catalog,
    left: str,
    right: str | None,
    options: Mapping[str, Any],
    left_where: Where | None = None,
    right_where: Where | None = None,
) -> tuple[Job, list[str]]:
    """The join sees the collections as they are now, however long it is queued.

    `options` has the fields of a `Join` that were given. Also gives the conditions' warnings.
    """
    first = _joinable(catalog, "left", left)
    second = first if right is None else _joinable(catalog, "right", right)
    join = _join_of(first, second, options)
    # Even where a top-k join names one collection twice, no item is its own neighbour.
    is_self = right is None or (second is first and join.k is not None)
    one = other = Side.of(first, first.current(), left_where)
    if right is not None or right_where is not None:
        other = Side.of(second, one.snapshot if is_self else second.current(), right_where)
    given = JoinInput(one, other, is_self)
    given.check_size(join)
    if cluster := catalog.context.cluster:
        cluster.connection.require()

    def work(job: Job) -> dict[str, Any]:
        task = catalog.context.task(advance=job.advance, cancelled=job.cancelled)
        try:
            executor = DaskExecutor(cluster.connection, task) if cluster else None
            spill = partial(catalog.context.store.spill, least=catalog.context.memory.piece // 2)
            task = replace(task, executor=executor, spill=spill)
            start = time.perf_counter()
            joined, ids = given.run(join, task.part(0.9))
            result = _result_of(joined, time.perf_counter() - start)
            bundles = bundles_of(joined, ids, join.k is not None, task.part(0.1))
            with catalog.context.store.stage(bundles) as staged:
                task.check()
                catalog.context.store.commit(job.record_as_done(result), staged)
        finally:
            release_memory()
        return result

    settings = {"left": left, "right": right, **asdict(join)}
    settings |= {"left_where": left_where, "right_where": right_where}
    if join.metric:
        settings["measure"] = None
    job = catalog.jobs.start("join", " × ".join(filter(None, [left, right])), work, settings)
    return job, list(dict.fromkeys(one.warnings + other.warnings))


def _result_of(joined: Joined, seconds: float) -> dict[str, Any]:
    return {
        "pairs": joined.pair_count,
        "groups": len(joined.groups.starts) - 1,
        "method": joined.method,
        "sketch": joined.sketch,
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


def _join_of(
    left: Collection[Any, Any], right: Collection[Any, Any], options: Mapping[str, Any]
) -> Join:
    """Refuses collections that cannot be joined so."""
    join = Join(**options)
    View(left).check_k(join.k or 0)
    if type(left) is not type(right):
        raise InvalidError(
            "right: a set collection cannot be joined with an index; name two of the same kind"
        )
    if not (isinstance(left, Index) and isinstance(right, Index)):
        join.check_for_sets()
        if len({left.config.tokenizer, right.config.tokenizer} - {None}) > 1:
            raise InvalidError(
                "right: its `tokenizer` differs from that of `left`, so their tokens cannot be "
                "compared; join collections with the same tokenizer"
            )
        return join

    is_by_metric = join.k is not None and "measure" not in options
    if not (is_by_metric or join.measure == "cosine"):
        raise InvalidError(
            'measure: indexes are joined with "measure": "cosine", '
            "or by their own metric with `k` and no `measure`"
        )
    if (left.dim, left.needs) != (right.dim, right.needs):
        differing = "dim" if left.needs == right.needs else "embedder"
        raise InvalidError(f"right: expected an index with the same `{differing}` as `left`")
    if is_by_metric and left.config.metric != right.config.metric:
        raise InvalidError(
            f"right: its metric is `{right.config.metric}`, and that of `left` is "
            f'`{left.config.metric}`; use indexes with the same metric, or join with "measure": '
            '"cosine"'
        )
    return replace(join, metric=left.config.metric) if is_by_metric else join
