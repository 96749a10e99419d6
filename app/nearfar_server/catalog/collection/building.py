"""A build: sealing the tail, merging, and making structures. Neither reads nor writes wait for it.

The callers of this module hold `collection.building`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nearfar_engine import MemoryBudgetError, Task
from nearfar_server.catalog.collection.base import Collection, MakeJobRecord, missing
from nearfar_server.catalog.collection.checkpoints import checkpoint
from nearfar_server.catalog.collection.merging import live_bytes, runs_to_rewrite
from nearfar_server.catalog.collection.parts import Built, Part, Recipe, fresh_among
from nearfar_server.catalog.collection.rewrites import (
    ADVICE,
    Keys,
    equip,
    growth_of_structures,
    keys_of,
    parts_with,
    rewrite_runs,
)
from nearfar_server.catalog.resource import Schema
from nearfar_server.memory import Growth, rewriting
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
    runs, shares = _plan(collection, replaced, kept, recipes)
    rewrite_runs(collection, runs, shares, kept, task)
    _equip_all(collection, config, task.part(1 - sum(shares)), job_record)


def _plan(
    collection: Collection[Any, Any], replaced: set[str], kept: list[Recipe], recipes: list[Recipe]
) -> tuple[list[Keys], list[float]]:
    """The runs to rewrite, and each one's share of the whole build.

    A merge would drop the `replaced` structures, which must stay until the new `config` takes
    effect. So where a run has one, only its fresh parts are rewritten.
    """
    parts, memory = collection.freeze().parts, collection.context.memory
    # Dead rows go first if the new structures would not fit beside them.
    needed = _estimated_bytes(parts, recipes)
    needs_dead_rows_gone = max(memory.budget - memory.stored, 0) < needed <= memory.room_for_data
    runs = [
        fresh_among(run) if any(replaced & part.structures.keys() for part in run) else run
        for run in runs_to_rewrite(parts, memory.budget, is_erasing=needs_dead_rows_gone)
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
    return keys_of(runs), [work / total for work in to_seal]


def _estimated_bytes(parts: Sequence[Part[Any]], recipes: list[Recipe]) -> int:
    """Of the structures that the parts lack, as far as that is known before they are built."""
    return sum(one.estimate_bytes(len(p.columns)) for p in parts for one in missing(p, recipes))


def _lack(part: Part[Any], recipes: list[Recipe]) -> int:
    return len(missing(part, recipes))


def _equip_all(
    collection: Collection[Any, Any], config: Schema, task: Task, job_record: MakeJobRecord | None
) -> None:
    recipes, context = collection.recipes(config), collection.context
    with growth_of_structures(context.memory) as growth, context.store.stage({}) as staged:
        structures = _changed_structures(collection, recipes, task, growth, staged)
        with collection.writing():
            task.check()
            parts = [
                collection.equipped(part, structures[part.key]) if part.key in structures else part
                for part in collection.snapshot.parts
            ]
            record = collection.record.with_entries({"config": config.model_dump(mode="json")})
            checkpoint(collection, parts, staged, record, job_record)
            collection.config, collection.build_error = config, None


def _changed_structures(
    collection: Collection[Any, Any],
    recipes: list[Recipe],
    task: Task,
    growth: Growth,
    staged: Staged,
) -> dict[int, dict[str, Built]]:
    """By key, the structures for these recipes of each sealed part that has others now."""
    sealed = [part for part in collection.snapshot.parts if part.sealed]
    total, structures = sum(len(part.columns) * _lack(part, recipes) for part in sealed), {}
    for recipe in recipes:  # What cannot fit is refused at once, and with its whole size.
        if (size := _estimated_bytes(sealed, [recipe])) > growth.room:
            raise MemoryBudgetError.of(size, growth.room, recipe.title, ADVICE)
    changed = [p.key for p in sealed if missing(p, recipes) or len(p.structures) > len(recipes)]
    del sealed  # Updates may replace these versions of the parts.
    for key in changed:
        (part,) = parts_with(collection, [key])
        for recipe in missing(part, recipes):
            step = replace(task, memory_budget=growth.room).part(len(part.columns) / total)
            with rewriting(collection.context.memory):
                part = equip(collection, part, recipe, step, growth, staged)
        structures[key] = {recipe.name: part.structures[recipe.name] for recipe in recipes}
    return structures
