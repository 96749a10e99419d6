"""Changing the attributes of many items in kernels, with no Python for each.

An item that a kernel cannot change, or for which the update may fail, is flagged as *irregular*.
`Change.applied_to` then has the last word on it.
"""

import io
import re
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, repeat
from operator import add
from typing import Any

import numpy as np
import orjson

from nearfar_engine.arrays import Bytes, Longs, Mask
from nearfar_engine.columns import MOST_NAMES, as_text, patch_objects, values_or_zeros
from nearfar_server.catalog.attributes.changes import NUMBER_TYPES, Changes
from nearfar_server.catalog.attributes.encoding import ENVELOPE
from nearfar_server.catalog.attributes.paths import names_in
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.settings import Settings

_LINE_FEED, _COMMA = b"\n,"
_DEEPENS = np.zeros(256, np.uint8)
_DEEPENS[list(b"[{.")] = 1
_BYTES_PER_LEVEL = 4


class BulkChanges:
    """Making one checks the changes, as `Change.check` would check each."""

    def __init__(self, changes: Changes, limits: Settings) -> None:
        self.changes, self._limits, (shared, sets, unsets) = changes, limits, changes
        shared.check("set:", limits)
        try:
            self._sets = _patches([shared.set] if sets is None else sets)
        except orjson.JSONEncodeError:
            changes.check(range(len(sets or ())), limits)
            raise
        self._unsets = _patches([[*shared.unset]] if unsets is None else unsets)
        changes.check(self._doubtful_positions(), limits)

    @property
    def largest(self) -> int:
        """About the most bytes that a change adds to its item."""
        return int(np.diff(self._sets.offsets).max())

    def applied_to(self, texts: Ragged, positions: Longs) -> tuple[Ragged, Mask]:
        """Attributes after the changes at these positions, and which of them are irregular."""
        if len(self.changes.shared.increment) > MOST_NAMES:
            return texts, np.ones(len(texts), np.bool_)
        is_irregular = np.zeros(len(texts), np.bool_)
        for patches in (self._unsets, self._sets):
            own = positions if len(patches) > 1 else np.zeros_like(positions)
            texts = _patched(texts, patches, own, is_irregular)
        for name, step in self.changes.shared.increment.items():
            sums = _sums(texts, orjson.dumps(name), step, is_irregular)
            texts = _patched(texts, sums, np.arange(len(texts)), is_irregular)
        return texts, is_irregular | (np.diff(texts.offsets) > self._limits.max_attributes)

    def _doubtful_positions(self) -> Iterable[int]:
        """Those whose change may be refused. The others have nothing that could be a reason."""
        (shared, sets, unsets), patches, limits = self.changes, self._sets, self._limits
        removed = {*shared.unset, *chain.from_iterable(unsets or ())}
        names = removed | shared.increment.keys()
        if not removed.isdisjoint(names_in(shared.applied_to({}))) or len(names) > MOST_NAMES:
            return range(len(sets or unsets or ()))
        if sets is None:
            return ()
        # orjson writes NaN as null. A name can clash only with a key that starts like it.
        marks = [b'"$', b"null", *(orjson.dumps(name.split(".")[0])[:-1] for name in names)]
        found = re.finditer(b"|".join(map(re.escape, marks)), patches.values.data)
        starts = np.fromiter(map(re.Match.start, found), np.int64)
        depths = np.add.reduceat(_DEEPENS[patches.values], patches.offsets[:-1], dtype=np.int32)
        is_doubtful = depths > limits.max_nesting - ENVELOPE
        is_doubtful |= np.diff(patches.offsets) + _BYTES_PER_LEVEL * depths > limits.max_attributes
        is_doubtful[patches.offsets.searchsorted(starts, "right") - 1] = True
        positions: list[int] = np.flatnonzero(is_doubtful).tolist()
        return positions


def _patches(values: Sequence[Any]) -> Ragged:
    lines = io.BytesIO()
    lines.writelines(map(partial(orjson.dumps, option=orjson.OPT_APPEND_NEWLINE), values))
    return _of_lines(as_text(lines.getvalue()))


def _of_lines(text: Bytes) -> Ragged:
    """Each line with a comma in place of its end, as the kernel takes patches."""
    ends = np.flatnonzero(text == _LINE_FEED)
    text[ends] = _COMMA
    return Ragged(text, np.append(0, ends + 1))


def _patched(texts: Ragged, patches: Ragged, own: Longs, is_irregular: Mask) -> Ragged:
    starts = patches.offsets[own]
    return Ragged(*patch_objects(texts.values, texts.offsets, patches.values, starts, is_irregular))


def _sums(texts: Ragged, name: bytes, step: float, is_irregular: Mask) -> Ragged:
    """For each item, a patch that sets the name to its value plus `step`."""
    found = values_or_zeros(texts.values, texts.offsets, as_text(name), is_irregular)
    values = orjson.loads(found.data)
    if not (NUMBER_TYPES.issuperset(map(type, values)) and _stay_in_range(values, step)):
        is_irregular[:], values, step = True, [0] * len(values), 0
    sums, start = orjson.dumps(list(map(add, values, repeat(step)))), b"{%b:" % name
    return _of_lines(as_text(start + sums[1:-1].replace(b",", b"}\n" + start) + b"}\n"))


def _stay_in_range(values: list[float], step: float) -> bool:
    return min(values) + step >= -(2**63) and max(values) + step < 2**64
