"""Rewriting: a run of parts becomes one sealed part, which has only their live rows.

The callers of this module hold `collection.building`. Runs are named by the keys of their parts,
since a list of the parts themselves would keep their old versions in memory.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from nearfar_engine import MemoryBudgetError, Task
from nearfar_engine.arrays import flatten, restore, size_of
from nearfar_server.catalog.collection.base import Collection, missing
from nearfar_server.catalog.collection.checkpoints import checkpoint
from nearfar_server.catalog.collection.columns import Columns, gather
from nearfar_server.catalog.collection.merging import Run, live_bytes, runs_to_rewrite
from nearfar_server.catalog.collection.parts import Built, Part, Recipe, Snapshot, fresh_among
from nearfar_server.catalog.collection.stored_parts import built_label, columns_label
from nearfar_server.memory import Accountant, Growth, reserve, rewriting, temporarily
from nearfar_server.storage import Staged

Keys = list[int]

ADVICE = "raise the memory budget"
_LEFT_FOR_WRITES = 1 / 64
"""Structures leave this share of the budget, since a replaced item may take a little more."""


def keys_of(runs: Sequence[Run]) -> list[Keys]:
    return [[part.key for part in run] for run in runs]


def parts_with(collection: Collection[Any, Any], keys: Keys) -> Run:
    """As they are now."""
    return [part for part in collection.snapshot.parts if part.key in keys]


def reclaim(collection: Collection[Any, Any], task: Task) -> None:
    """Free the dead rows of the part that has the most. This needs no room in the budget."""
    for keys in _runs_to_reclaim(collection, collection.freeze().parts):
        _rewrite(collection, keys, collection.recipes(collection.config), task)


def _runs_to_reclaim(collection: Collection[Any, Any], parts: Sequence[Part[Any]]) -> list[Keys]:
    """Fresh parts can be sealed only in order, so those before the chosen one go too."""
    deadest = max(parts, key=lambda part: collection.size_of(Snapshot([part])).dead)
    if deadest.sealed:
        return [[deadest.key]]
    fresh = [part for part in fresh_among(parts) if part.key <= deadest.key]
    return keys_of(runs_to_rewrite(fresh, collection.context.memory.budget))


def rewrite_runs(
    collection: Collection[Any, Any],
    runs: list[Keys],
    shares: list[float],
    recipes: list[Recipe],
    task: Task,
) -> None:
    """The parts must be frozen. `shares` are the runs' shares of the task."""
    refusal = None
    for position, (keys, share) in enumerate(zip(runs, shares, strict=True)):
        for other in _runs_to_reclaim_meanwhile(collection, runs[position:]):
            _rewrite(collection, other, collection.recipes(collection.config), task.part(0))
        try:
            _rewrite(collection, keys, recipes, task.part(share))
            continue
        except MemoryBudgetError as error:
            refusal = str(error)  # The error itself would keep the merged rows in memory.
        if fresh := [part.key for part in fresh_among(parts_with(collection, keys))]:
            _rewrite(collection, fresh, recipes, task.part(0))
    if refusal:
        raise MemoryBudgetError(refusal)


def _runs_to_reclaim_meanwhile(collection: Collection[Any, Any], planned: list[Keys]) -> list[Keys]:
    """Nothing else can reclaim during a build. So if the data is past the budget, the build takes
    a turn at it, in the sealed parts that it will not rewrite anyway."""
    memory, keys = collection.context.memory, set(chain.from_iterable(planned))
    others = [part for part in collection.snapshot.parts if part.sealed and part.key not in keys]
    dead = collection.size_of(Snapshot(others)).dead
    is_due = memory.stored > memory.budget and memory.is_worth_reclaiming(dead)
    return _runs_to_reclaim(collection, others) if is_due else []


def _rewrite(
    collection: Collection[Any, Any], keys: Keys, recipes: list[Recipe], task: Task
) -> None:
    """Replace a run by one sealed part that has its live rows, or by nothing."""
    task.check()
    memory, run = collection.context.memory, parts_with(collection, keys)
    with (
        rewriting(memory),
        growth_of_structures(memory) as growth,
        collection.context.store.stage({}) as staged,
    ):
        has_rows = any(part.count for part in run)
        merged = [_merged(collection, run, recipes, task, growth, staged)] if has_rows else []
        with collection.writing():
            parts = list(collection.snapshot.parts)
            start = [part.key for part in parts].index(keys[0])
            span = slice(start, start + len(run))
            parts[span] = [_caught_up(part, run, parts[span]) for part in merged]
            checkpoint(collection, parts, staged)
        del run  # The old parts are freed before the reservation is.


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
    growth.free(max((old.total if only_shrinks else old.live) - new.total, 0))
    for recipe in missing(part, recipes):
        was_built = any(recipe.name in one.structures for one in run)
        step = replace(task, memory_budget=math.inf if was_built else growth.room)
        try:
            part = equip(collection, part, recipe, step.part(1 / len(recipes)), growth, staged)
        except MemoryBudgetError:
            if was_built:
                raise
            # Nothing is lost by sealing the rows without it, and the build reports it.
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


def equip(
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
    growth.add(size - collection.bytes_to_come(part), recipe.title, ADVICE)
    reserve(size, recipe.title)
    label = built_label(part.key, recipe.name, recipe.edition)
    arrays = collection.context.store.add(staged, label, flatten(structure))
    built = Built(recipe.edition, restore(recipe.kind, arrays))
    return collection.equipped(part, {**part.structures, recipe.name: built})


def growth_of_structures(memory: Accountant) -> Growth:
    return Growth(memory, leaving=int(_LEFT_FOR_WRITES * memory.budget))
