"""Sealing, merging and building. Builds run one at a time, and neither reads nor writes wait."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nearfar_engine import MemoryBudgetError, Task
from nearfar_engine.arrays import flatten
from nearfar_server.catalog.collection import Collection, built_label, missing
from nearfar_server.catalog.columns import gather
from nearfar_server.catalog.merging import Run, live_bytes, runs_to_rewrite
from nearfar_server.catalog.parts import Built, Part, Recipe
from nearfar_server.catalog.resource import Schema
from nearfar_server.storage import Arrays


def build(collection: Collection[Any, Any], task: Task, config: Schema | None = None) -> None:
    """Seal the tail, merge what is due, and give every part its structures.

    A new `config` takes effect together with its structures, or not at all.
    """
    config = config or collection.config
    recipes, present = collection.recipes(config), collection.recipes(collection.config)
    kept = [recipe for recipe in present if recipe[:2] in [other[:2] for other in recipes]]
    runs, shares = _plan(collection.freeze().parts, kept, recipes)
    for run, share in zip(runs, shares, strict=True):
        _rewrite(collection, run, kept, task.part(share))
    _equip_all(collection, config, task.part(1 - sum(shares)))


def _plan(
    parts: Sequence[Part[Any]], kept: list[Recipe], recipes: list[Recipe]
) -> tuple[list[Run], list[float]]:
    """The runs to rewrite, and each one's share of the whole build."""
    runs = runs_to_rewrite(parts)
    rewritten = {part.key for run in runs for part in run}
    to_seal = [live_bytes(run) * (0.1 + _weight(kept)) for run in runs]
    to_equip = sum(
        live_bytes([part])
        * (_weight(recipes) - _weight(kept) if part.key in rewritten else _lack(part, recipes))
        for part in parts
    )
    total = sum(to_seal) + to_equip or 1.0
    return runs, [work / total for work in to_seal]


def _weight(recipes: list[Recipe]) -> float:
    return sum(recipe.weight for recipe in recipes)


def _lack(part: Part[Any], recipes: list[Recipe]) -> float:
    return _weight(missing(part, recipes))


def _rewrite(collection: Collection[Any, Any], run: Run, recipes: list[Recipe], task: Task) -> None:
    """Replace a run by one sealed part that has its live rows, or by nothing."""
    task.check()
    merged: list[Part[Any]] = []
    bundles: dict[str, Arrays] = {}
    if any(part.count for part in run):
        columns = gather([(part.columns, part.alive) for part in run])
        part = replace(collection.new_part(run[0].key, columns), sealed=True)
        bundles[f"part/{part.key}/columns"] = columns.arrays
        for recipe in recipes:
            try:
                step = task.part(recipe.weight / _weight(recipes))
                part = _equip(collection, part, recipe, step, bundles)
            except MemoryBudgetError:
                continue  # The rows are sealed all the same, and `_equip_all` reports it.
        merged.append(part)

    with collection.context.store.stage(bundles) as staged, collection.writing():
        parts = list(collection.snapshot.parts)
        start = [part.key for part in parts].index(run[0].key)
        place = slice(start, start + len(run))
        # Rows that died while this ran are dead in the new part too.
        pairs = zip(run, parts[place], strict=True)
        alive = np.concatenate([now.mask()[then.mask()] for then, now in pairs])
        parts[place] = [replace(part, alive=None if alive.all() else alive) for part in merged]
        collection.checkpoint(parts, staged)
    run.clear()  # Free the old parts now, and not at the end of the whole build.


def _equip_all(collection: Collection[Any, Any], config: Schema, task: Task) -> None:
    recipes, bundles, equipped = collection.recipes(config), dict[str, Arrays](), {}
    sealed = [part for part in collection.snapshot.parts if part.sealed]
    total = sum(len(part.columns) * _lack(part, recipes) for part in sealed)
    for part in sealed:
        for recipe in missing(part, recipes):
            step = task.part(len(part.columns) * recipe.weight / total)
            before, part = part, _equip(collection, part, recipe, step, bundles)
            spent = part.memory_bytes - before.memory_bytes
            task = replace(task, memory_budget=task.memory_budget - spent)
        equipped[part.key] = {recipe.name: part.structures[recipe.name] for recipe in recipes}

    changed = {p.key for p in sealed if missing(p, recipes) or len(p.structures) > len(recipes)}
    document = {**collection.record.document, "config": config.model_dump(mode="json")}
    with collection.context.store.stage(bundles) as staged, collection.writing():
        task.check()
        parts = [
            collection.equipped(part, equipped[part.key]) if part.key in changed else part
            for part in collection.snapshot.parts
        ]
        collection.checkpoint(parts, staged, collection.record._replace(document=document))
        collection.config, collection.build_error = config, None


def _equip(
    collection: Collection[Any, Any],
    part: Part[Any],
    recipe: Recipe,
    task: Task,
    bundles: dict[str, Arrays],
) -> Part[Any]:
    """The part with one more structure, whose arrays are added to `bundles`."""
    structure = recipe.build(part, task)
    bundles[built_label(part.key, recipe.name, recipe.edition)] = flatten(structure)
    return collection.equipped(
        part, {**part.structures, recipe.name: Built(recipe.edition, structure)}
    )
