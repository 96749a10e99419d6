"""Sealed parts in the store.

The part with key N has the bundles `part/N/columns` and `part/N/built/NAME/EDITION`, which never
change. Deletions add `part/N/alive`, and updates add `part/N/attributes/VERSION` for each layer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nearfar_engine.arrays import Mask, restore
from nearfar_engine.columns import Table
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.catalog.collection.layers import Layer, table_of
from nearfar_server.catalog.collection.parts import Body, Built, Part, Recipe
from nearfar_server.errors import DamagedError, StorageError, logger
from nearfar_server.storage import Arrays, Contents

IMMUTABLE_LABELS = ("part/*/columns", "part/*/built/*")


def columns_label(key: int) -> str:
    return f"part/{key}/columns"


def built_label(key: int, name: str, edition: str) -> str:
    return f"part/{key}/built/{name}/{edition}"


def stored_keys(labels: Iterable[str]) -> list[int]:
    return sorted({int(label.split("/")[1]) for label in labels if label.startswith("part/")})


def labels_of(part: Part[Any]) -> list[str]:
    built = [built_label(part.key, name, b.edition) for name, b in part.structures.items()]
    return [columns_label(part.key), *_changes(part), *built]


def _changes(part: Part[Any]) -> dict[str, Mask | Layer]:
    """By their labels, the mask and the layers that writes have added to a part."""
    layers = (layer for layer in part.attributes.layers if layer.version)
    mask = {} if part.alive is None else {f"part/{part.key}/alive": part.alive}
    return {**mask, **{f"part/{part.key}/attributes/{layer.version}": layer for layer in layers}}


def _arrays_of(change: Mask | Layer) -> Arrays:
    if isinstance(change, Layer):
        return {"rows": change.rows, "texts": change.texts.values, "offsets": change.texts.offsets}
    return {"bits": np.packbits(change)}


class SavedChanges:
    """Knows which masks and layers of one collection's parts are on disk."""

    def __init__(self) -> None:
        self._saved: dict[str, Mask | Layer] = {}

    def unsaved(self, parts: Sequence[Part[Any]]) -> dict[str, Arrays]:
        return {
            label: _arrays_of(change)
            for part in parts
            for label, change in _changes(part).items()
            if change is not self._saved.get(label)
        }

    def note_saved(self, parts: Sequence[Part[Any]]) -> None:
        self._saved = {label: one for part in parts for label, one in _changes(part).items()}


def with_stored_changes(part: Part[Body], stored: Contents) -> Part[Body]:
    """A part that was made from its columns, with its mask and its updated attributes."""
    attributes, prefix = part.attributes, f"part/{part.key}/attributes/"
    dead = np.zeros(0, np.int64)
    if (label := f"part/{part.key}/alive") in stored.labels:
        bits = stored.read(label, lambda arrays: arrays["bits"])
        dead = np.flatnonzero(np.unpackbits(bits, count=len(part.columns)) == 0)
    versions = sorted(int(one[len(prefix) :]) for one in stored.labels if one.startswith(prefix))
    if layers := [stored.read(f"{prefix}{n}", partial(_layer_and_table, n)) for n in versions]:
        attributes = attributes.with_stored_layers(*zip(*layers, strict=True))
    return replace(part, sealed=True, attributes=attributes).without(dead)


def _layer_and_table(version: int, arrays: Arrays) -> tuple[Layer, Table]:
    texts = Ragged(arrays["texts"], arrays["offsets"])
    return Layer(version, arrays["rows"], texts), table_of(texts)


def stored_structures(
    key: int, stored: Contents, recipes: list[Recipe], collection: str
) -> dict[str, Built]:
    """Those that are stored and undamaged."""
    structures = {}
    for name, edition, kind, *_ in recipes:
        if (label := built_label(key, name, edition)) in stored.labels:
            try:
                structures[name] = Built(edition, stored.read(label, partial(restore, kind)))
            except (DamagedError, StorageError) as error:
                logger.warning("%s: %s. It will be built again.", collection, error)
    return structures
