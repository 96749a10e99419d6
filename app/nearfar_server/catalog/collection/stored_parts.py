"""Sealed parts in the store.

The part with key N has the bundles `part/N/columns` and `part/N/built/NAME/EDITION`, which never
change. Deletions add `part/N/alive`, and updates add `part/N/attributes/VERSION` for each layer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nearfar_engine.arrays import Mask, restore
from nearfar_server.catalog.collection.columns import Columns, Ragged
from nearfar_server.catalog.collection.layers import Layer
from nearfar_server.catalog.collection.parts import Body, Built, Part, Recipe
from nearfar_server.errors import DamagedError, StorageError, logger
from nearfar_server.storage import Arrays, Record, Store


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


class StoredParts:
    """Reads one collection's parts, and knows which of their changes are on disk."""

    def __init__(self, store: Store, record: Record) -> None:
        self._store, self._record = store, record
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

    def read_columns(self, key: int) -> Columns:
        return Columns(self._read(columns_label(key)))

    def read_changes(self, part: Part[Body], labels: set[str]) -> Part[Body]:
        """A part that was made from its columns, with its mask and its updated attributes."""
        alive, prefix, layers = None, f"part/{part.key}/attributes/", []
        if (label := f"part/{part.key}/alive") in labels:
            alive = np.unpackbits(self._read(label)["bits"], count=len(part.columns)).view(np.bool_)
        for version in sorted(int(one[len(prefix) :]) for one in labels if one.startswith(prefix)):
            arrays = self._read(f"{prefix}{version}")
            layers.append(
                Layer(version, arrays["rows"], Ragged(arrays["texts"], arrays["offsets"]))
            )
        attributes = part.attributes.with_stored_layers(layers) if layers else part.attributes
        return replace(part, sealed=True, alive=alive, attributes=attributes)

    def read_structures(
        self, key: int, labels: set[str], recipes: list[Recipe]
    ) -> dict[str, Built]:
        """Those that are stored and sound."""
        structures = {}
        for name, edition, kind, _ in recipes:
            if (label := built_label(key, name, edition)) in labels:
                try:
                    structures[name] = Built(edition, restore(kind, self._read(label)))
                except (DamagedError, StorageError) as error:
                    logger.warning("%s: %s. It will be built again.", self._record.name, error)
        return structures

    def _read(self, label: str) -> Arrays:
        return self._store.read(self._record.id, label)
