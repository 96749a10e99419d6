"""Sealing, merging and building. Neither reads nor writes wait for it.

The callers of this module hold `collection.building`.
"""

import math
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
from nearfar_server.catalog.collection.parts import Built, Part, Recipe, Snapshot, fresh_among
from nearfar_server.catalog.collection.stored_parts import built_label, columns_label
from nearfar_server.catalog.resource import Schema
from nearfar_server.memory import Growth, reserve, rewriting, temporarily
from nearfar_server.storage import Staged

_ADVICE = "raise the memory budget"
_LEFT_FOR_WRITES = 1 / 64
"""Structures leave this share of the budget, since a replaced item may take a little more."""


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
    runs, shares = _plan(collection, replaced, kept, recipes)
    rewrite_runs(collection, runs, shares, kept, task)
    _equip_all(collection, config, task.part(1 - sum(shares)), job_record)


def reclaim(collection: Collection[Any, Any], task: Task) -> None:
    """Free the dead rows of the part that has the most. This needs no room in the budget."""
    parts, budget = collection.freeze().parts, collection.context.memory.budget
    deadest = max(parts, key=_dead_bytes)
    runs = [[deadest]]
    if not deadest.sealed:  # Fresh parts can be sealed only in order.
        runs = runs_to_rewrite([p for p in fresh_among(parts) if p.key <= deadest.key], budget)
    del parts, deadest
    for run in runs:
        _rewrite(collection, run, collection.recipes(collection.config), task)


def _dead_bytes(part: Part[Any]) -> float:
    return part.dead_share * part.memory_bytes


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
        _reclaim_outside(collection, runs, task.part(0))
        try:
            _rewrite(collection, run, recipes, task.part(share))
            continue
        except MemoryBudgetError as error:
            refusal = str(error)  # The error itself would keep the merged rows in memory.
        if fresh := fresh_among(run):
            _rewrite(collection, fresh, recipes, task.part(0))
        run.clear()
    if refusal:
        raise MemoryBudgetError(refusal)


def _reclaim_outside(collection: Collection[Any, Any], runs: list[Run], task: Task) -> None:
    """Nothing else can reclaim during a build. So if the data is past the budget, the build takes
    a turn at it, in the sealed parts that it will not rewrite anyway."""
    memory, planned = collection.context.memory, {part.key for run in runs for part in run}
    if memory.stored > memory.budget:
        others = [p for p in collection.snapshot.parts if p.sealed and p.key not in planned]
        if memory.is_worth_reclaiming(int(sum(map(_dead_bytes, others)))):
            others = [max(others, key=_dead_bytes)]
            _rewrite(collection, others, collection.recipes(collection.config), task)


def _plan(
    collection: Collection[Any, Any], replaced: set[str], kept: list[Recipe], recipes: list[Recipe]
) -> tuple[list[Run], list[float]]:
    """The runs to rewrite, and each one's share of the whole build.

    A merge would drop the `replaced` structures, which must stay until the new `config` takes
    effect. So where a run has one, only its fresh parts are rewritten.
    """
    parts, memory = collection.freeze().parts, collection.context.memory
    # Dead rows go first if the new structures would not fit beside them.
    needed = _estimated_bytes(parts, recipes)
    is_tight = memory.budget - memory.stored < needed <= memory.room_for_data
    runs = [
        fresh_among(run) if any(replaced & part.structures.keys() for part in run) else run
        for run in runs_to_rewrite(parts, memory.budget, is_erasing=is_tight and needed > 0)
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


def _estimated_bytes(parts: Sequence[Part[Any]], recipes: list[Recipe]) -> int:
    """Of the structures that the parts lack, as far as that is known before they are built."""
    return sum(one.estimate_bytes(len(p.columns)) for p in parts for one in missing(p, recipes))


def _lack(part: Part[Any], recipes: list[Recipe]) -> int:
    return len(missing(part, recipes))


def _rewrite(collection: Collection[Any, Any], run: Run, recipes: list[Recipe], task: Task) -> None:
    """Replace a run by one sealed part that has its live rows, or by nothing."""
    task.check()
    memory = collection.context.memory
    with (
        rewriting(memory),
        _growth(collection) as growth,
        collection.context.store.stage({}) as staged,
    ):
        has_rows = any(part.count for part in run)
        merged = [_merged(collection, run, recipes, task, growth, staged)] if has_rows else []
        with collection.writing():
            parts = list(collection.snapshot.parts)
            start = [part.key for part in parts].index(run[0].key)
            span = slice(start, start + len(run))
            parts[span] = [_caught_up(part, run, parts[span]) for part in merged]
            checkpoint(collection, parts, staged)
        run.clear()  # Free the old parts now, and not at the end of the whole build.


def _merged(
    collection: Collection[Any, Any],
    run: Run,
    recipes: list[Recipe],
    task: Task,
    growth: Growth,
    staged: Staged,
) -> Part[Any]:
    reserve(int(live_bytes(run)) + 3 * sum(old.attributes.nbytes for old in run), "a segment")
    key, columns = run[0].key, gather([(part.all_columns(), part.alive) for part in run])
    columns = Columns(collection.context.store.add(staged, columns_label(key), columns.arrays))
    part = replace(collection.new_part(key, columns), sealed=True)
    if len(run) == 1 and run[0].alive is None:  # With the same rows, the structures still fit.
        part = collection.equipped(part, run[0].structures)
    # The new part may take what the old ones give up, even where the budget is spent.
    old, new = (collection.size_of(Snapshot(parts)) for parts in (run, [part]))
    only_shrinks = len(run) == 1 and run[0].sealed and not missing(run[0], recipes)
    growth.size = min(new.total - (old.total if only_shrinks else old.live), 0)
    for recipe in missing(part, recipes):
        was_built = any(recipe.name in one.structures for one in run)
        step = replace(task, memory_budget=math.inf if was_built else growth.room)
        try:
            part = _equip(collection, part, recipe, step.part(1 / len(recipes)), growth, staged)
        except MemoryBudgetError:
            if was_built:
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
    return replace(merged, attributes=attributes).without(np.flatnonzero(~alive))


def _equip_all(
    collection: Collection[Any, Any], config: Schema, task: Task, job_record: MakeJobRecord | None
) -> None:
    recipes = collection.recipes(config)
    sealed = [part for part in collection.snapshot.parts if part.sealed]
    changed = {p.key for p in sealed if missing(p, recipes) or len(p.structures) > len(recipes)}
    with _growth(collection) as growth, collection.context.store.stage({}) as staged:
        structures = _structures_of(collection, sealed, recipes, task, growth, staged)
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
    collection: Collection[Any, Any],
    sealed: Run,
    recipes: list[Recipe],
    task: Task,
    growth: Growth,
    staged: Staged,
) -> dict[int, dict[str, Built]]:
    """By each part's key, its structures for these recipes. Those that it lacks are built."""
    total = sum(len(part.columns) * _lack(part, recipes) for part in sealed)
    memory, structures = collection.context.memory, {}
    for recipe in recipes:  # What cannot fit is refused at once, and with its whole size.
        if (size := _estimated_bytes(sealed, [recipe])) > growth.room:
            raise MemoryBudgetError.of(size, growth.room, _named(recipe), _ADVICE)
    for part in sealed:
        for recipe in missing(part, recipes):
            step = replace(task, memory_budget=growth.room).part(len(part.columns) / total)
            with rewriting(memory):
                part = _equip(collection, part, recipe, step, growth, staged)
        structures[part.key] = {recipe.name: part.structures[recipe.name] for recipe in recipes}
    return structures


def _equip(
    collection: Collection[Any, Any],
    part: Part[Any],
    recipe: Recipe,
    task: Task,
    growth: Growth,
    staged: Staged,
) -> Part[Any]:
    """The part with one more structure, whose arrays are staged."""
    with temporarily():
        structure = recipe.build(part, task)
    # A build refuses early what is sure to be too large. Only now is the exact size known.
    size = size_of(structure)
    growth.add(size - collection.bytes_to_come(part), _named(recipe), _ADVICE)
    reserve(size, _named(recipe))
    label = built_label(part.key, recipe.name, recipe.edition)
    arrays = collection.context.store.add(staged, label, flatten(structure))
    built = Built(recipe.edition, restore(recipe.kind, arrays))
    return collection.equipped(part, {**part.structures, recipe.name: built})


def _growth(collection: Collection[Any, Any]) -> Growth:
    memory = collection.context.memory
    return Growth(memory, leaving=int(_LEFT_FOR_WRITES * memory.budget))


def _named(recipe: Recipe) -> str:
    return f"the structure `{recipe.name}`"
