"""Sealing, merging and building. Builds run one at a time, and neither reads nor writes wait."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nearfar_engine import MemoryBudgetError, Task
from nearfar_engine.arrays import flatten, restore, size_of
from nearfar_server.catalog.collection.base import Collection, MakeJobRecord, missing
from nearfar_server.catalog.collection.checkpoints import checkpoint
from nearfar_server.catalog.collection.columns import Columns, gather
from nearfar_server.catalog.collection.merging import Run, live_bytes, runs_to_rewrite
from nearfar_server.catalog.collection.parts import Built, Part, Recipe, fresh_among
from nearfar_server.catalog.collection.stored_parts import built_label, columns_label
from nearfar_server.catalog.resource import Schema
from nearfar_server.storage import Staged


def build(
    collection: Collection[Any, Any],
    task: Task,
    config: Schema | None = None,
    job_record: MakeJobRecord | None = None,
) -> None:
    """Seal the tail, merge what is due, and give every part its structures.

    A new `config` takes effect together with its structures, or not at all. Past the memory
    budget the build fails, and every part keeps the structures that it had. The tail is sealed
    even then, since a restart would have to replay it.
    """
    config = config or collection.config
    recipes, present = collection.recipes(config), collection.recipes(collection.config)
    kept = [recipe for recipe in present if recipe[:2] in [other[:2] for other in recipes]]
    replaced = {recipe.name for recipe in present} - {recipe.name for recipe in kept}
    runs, shares = _plan(collection.freeze().parts, replaced, kept, recipes)
    rewrite_runs(collection, runs, shares, kept, task)
    _equip_all(collection, config, task.part(1 - sum(shares)), job_record)


def rewrite_runs(
    collection: Collection[Any, Any],
    runs: list[Run],
    shares: list[float],
    recipes: list[Recipe],
    task: Task,
) -> None:
    """Turn each run of frozen parts into one sealed part. `shares` are their shares of the task."""
    refusal = None
    for run, share in zip(runs, shares, strict=True):
        try:
            _rewrite(collection, run, recipes, task.part(share))
            continue
        except MemoryBudgetError as error:
            refusal = str(error)  # The error itself would keep the merged rows in memory.
        if fresh := fresh_among(run):
            _rewrite(collection, fresh, recipes, task.part(0))
    if refusal:
        raise MemoryBudgetError(refusal)


def _plan(
    parts: Sequence[Part[Any]], replaced: set[str], kept: list[Recipe], recipes: list[Recipe]
) -> tuple[list[Run], list[float]]:
    """The runs to rewrite, and each one's share of the whole build.

    A merge would drop the `replaced` structures, which must stay until the new `config` takes
    effect. So where a run has one, only its fresh parts are rewritten.
    """
    runs = [
        fresh_among(run) if any(replaced & part.structures.keys() for part in run) else run
        for run in runs_to_rewrite(parts)
    ]
    runs = [run for run in runs if run]
    rewritten = {part.key for run in runs for part in run}
    to_seal = [live_bytes(run) * (0.1 + len(kept)) for run in runs]
    to_equip = sum(
        live_bytes([part])
        * (len(recipes) - len(kept) if part.key in rewritten else _lack(part, recipes))
        for part in parts
    )
    total = sum(to_seal) + to_equip or 1.0
    return runs, [work / total for work in to_seal]


def _lack(part: Part[Any], recipes: list[Recipe]) -> int:
    return len(missing(part, recipes))


def _rewrite(collection: Collection[Any, Any], run: Run, recipes: list[Recipe], task: Task) -> None:
    """Replace a run by one sealed part that has its live rows, or by nothing."""
    task.check()
    with collection.context.store.stage({}) as staged:
        has_rows = any(part.count for part in run)
        merged = [_merged(collection, run, recipes, task, staged)] if has_rows else []
        with collection.writing():
            parts = list(collection.snapshot.parts)
            start = [part.key for part in parts].index(run[0].key)
            span = slice(start, start + len(run))
            parts[span] = [_caught_up(part, run, parts[span]) for part in merged]
            checkpoint(collection, parts, staged)
    run.clear()  # Free the old parts now, and not at the end of the whole build.


def _merged(
    collection: Collection[Any, Any], run: Run, recipes: list[Recipe], task: Task, staged: Staged
) -> Part[Any]:
    key, columns = run[0].key, gather([(part.all_columns(), part.alive) for part in run])
    columns = Columns(collection.context.store.add(staged, columns_label(key), columns.arrays))
    part = replace(collection.new_part(key, columns), sealed=True)
    if len(run) == 1 and run[0].alive is None:  # With the same rows, the structures still fit.
        part = collection.equipped(part, run[0].structures)
    # The new part may take what the old ones give up, even where the budget is spent.
    room = max(collection.context.free_memory(), 0)
    room += sum(old.memory_bytes + old.mapped_bytes for old in run)
    for recipe in missing(part, recipes):
        step = task.part(1 / len(recipes))
        try:
            part = _equip(collection, part, recipe, step, room - part.memory_bytes, staged)
        except MemoryBudgetError:
            if any(recipe.name in old.structures for old in run):
                raise
            # Nothing is lost by sealing the rows without it, and `_equip_all` reports it.
    return part


def _caught_up(merged: Part[Any], before: Run, now: Run) -> Part[Any]:
    """A part that was merged from `before`, with the deletions and updates made since then."""
    pairs = list(zip(before, now, strict=True))
    alive = np.concatenate([new.mask()[old.mask()] for old, new in pairs])
    attributes, first = merged.attributes, 0
    for old, new in pairs:
        if new.attributes is not old.attributes:
            kept = np.flatnonzero(old.mask())
            changed = np.flatnonzero(new.attributes.versions[kept] > old.attributes.version)
            attributes = attributes.updated(first + changed, new.attributes.take(kept[changed]))
        first += old.count
    return replace(merged, attributes=attributes, alive=None if alive.all() else alive)


def _equip_all(
    collection: Collection[Any, Any], config: Schema, task: Task, job_record: MakeJobRecord | None
) -> None:
    recipes = collection.recipes(config)
    sealed = [part for part in collection.snapshot.parts if part.sealed]
    changed = {p.key for p in sealed if missing(p, recipes) or len(p.structures) > len(recipes)}
    with collection.context.store.stage({}) as staged:
        structures = _structures_of(collection, sealed, recipes, task, staged)
        with collection.writing():
            task.check()
            parts = [
                collection.equipped(part, structures[part.key]) if part.key in changed else part
                for part in collection.snapshot.parts
            ]
            record = collection.record.with_entries({"config": config.model_dump(mode="json")})
            checkpoint(collection, parts, staged, record, job_record)
            collection.config, collection.build_error = config, None


def _structures_of(
    collection: Collection[Any, Any], sealed: Run, recipes: list[Recipe], task: Task, staged: Staged
) -> dict[int, dict[str, Built]]:
    """By each part's key, its structures for these recipes. Those that it lacks are built."""
    total = sum(len(part.columns) * _lack(part, recipes) for part in sealed)
    room, structures = collection.context.free_memory(), {}
    for recipe in recipes:  # What cannot fit is refused at once, and with its whole size.
        lacking = [part for part in sealed if missing(part, [recipe])]
        if size := sum(recipe.estimate_bytes(len(part.columns)) for part in lacking):
            what = f"the structure `{recipe.name}`"
            replace(task, memory_budget=room).reserve(size, what, "raise the memory budget")
    for part in sealed:
        for recipe in missing(part, recipes):
            step = task.part(len(part.columns) / total)
            before, part = part, _equip(collection, part, recipe, step, room, staged)
            room -= part.memory_bytes - before.memory_bytes
        structures[part.key] = {recipe.name: part.structures[recipe.name] for recipe in recipes}
    return structures


def _equip(
    collection: Collection[Any, Any],
    part: Part[Any],
    recipe: Recipe,
    task: Task,
    room: int,
    staged: Staged,
) -> Part[Any]:
    """The part with one more structure of at most `room` bytes. Its arrays are staged."""
    task = replace(task, memory_budget=room)
    structure = recipe.build(part, task)
    # A build refuses early what is sure to be too large. Only now is the exact size known.
    task.reserve(size_of(structure), f"the structure `{recipe.name}`", "raise the memory budget")
    label = built_label(part.key, recipe.name, recipe.edition)
    arrays = collection.context.store.add(staged, label, flatten(structure))
    built = Built(recipe.edition, restore(recipe.kind, arrays))
    return collection.equipped(part, {**part.structures, recipe.name: built})
