"""A collection of sets: its configuration, its items, and when their events are folded."""

import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Annotated, Any

import numpy as np
import orjson
from pydantic import Field

from nearfar_engine import Sets, Task
from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.sets import POSTINGS_VERSION, InvertedIndex
from nearfar_server.catalog.attributes.encoding import Attributes, encode_attributes
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged
from nearfar_server.catalog.collection.ids import Id, check_parallel, distinct, encode_ids, keys_of
from nearfar_server.catalog.collection.log import Entry
from nearfar_server.catalog.collection.parts import Part, Recipe, Snapshot
from nearfar_server.catalog.collection.writing import drafting
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.sets.body import SetsBody, index_of
from nearfar_server.catalog.resources.sets.folding import Folding, sizes_at
from nearfar_server.catalog.resources.sets.histories import (
    KEEP_ALL,
    Retention,
    as_list,
    history_of,
    times_for_each,
)
from nearfar_server.catalog.resources.sets.tokens import (
    Content,
    Qgrams,
    Split,
    Words,
    token_columns,
)
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve, temporarily
from nearfar_server.times import Duration, seconds_in

_FOLD_FROM = 1 << 14
"""The number of pending events at which a fold is due."""
_PAUSE_FACTOR, _PAUSE_UP_TO = 20, 1 << 18
"""After a fold, the next waits 20 times as long as that took, or until there are so many events.
So the larger the sets are, the more events share their rewriting."""
_MOST_STALE = 4096
"""A fold is also due once this many sets have tokens that are too old or too many."""


class RetentionConfig(Schema):
    """Which tokens a set keeps."""

    max_tokens: Annotated[int, Field(ge=1, lt=2**31)] | None = Field(None, examples=[None])
    """A set keeps only this many of its newest tokens."""
    max_age: Duration | None = Field(None, examples=[None])
    """A set keeps no token that is older than this duration, such as `30m`, `12h` or `7d`."""


class SetsConfig(RetentionConfig):
    """The configuration of a set collection."""

    tokenizer: Annotated[Words | Qgrams, Field(discriminator="kind")] | None = None
    """How texts are turned into sets, after Unicode normalisation (NFKC) and case folding. Without
    a tokenizer, the collection takes only lists of tokens."""


class SetCollection(Collection[SetsConfig, SetsBody]):
    kind, noun, schema = "sets", "set collection", SetsConfig
    upserts_delete_data = True
    next_time = 0.0
    """The least time that the next write without times may give its tokens."""
    _next_fold = 0.0

    def prepare(self) -> None:
        self.changed(self.config)

    def changed(self, changes: RetentionConfig | None) -> SetsConfig:
        named = changes.model_dump(exclude_unset=True) if changes else {}
        if (named.get("max_tokens") or 0) > (most := self.context.settings.max_tokens):
            raise InvalidError(f"max_tokens: expected at most {most}")
        return self.config.model_copy(update=named)

    def before_build(self, config: SetsConfig, task: Task) -> None:
        """All that came under the old limits is folded first, so that no token comes back."""
        if config == self.config:
            return
        self.fold(task)
        with drafting(self) as draft:
            folding, snapshot = self.folding, draft.snapshot
            if ids := folding.due_ids(snapshot, snapshot.pending, 0):
                draft.add(folding.entry(snapshot, ids))
            draft.needs_erasure = True
            draft.commit(self.record.with_entries({"config": config.model_dump(mode="json")}))
            self.config = config

    @property
    def split(self) -> Split | None:
        return self.config.tokenizer.split if self.config.tokenizer else None

    @property
    def retention(self) -> Retention:
        """Read this before `snapshot`. Wider limits on an earlier snapshot would revive tokens."""
        config = self.config
        expiry = time.time() - seconds_in(config.max_age) if config.max_age else KEEP_ALL.expiry
        return Retention(config.max_tokens or KEEP_ALL.most, expiry)

    @property
    def folding(self) -> Folding:
        return Folding(self, self.split, self.retention)

    @property
    def data_expires(self) -> bool:
        return self.config.max_age is not None

    def current(self, ids: Sequence[Id] | None = None) -> Snapshot[SetsBody]:
        folding, snapshot = self.folding, self.snapshot
        if folding.retention == KEEP_ALL and not snapshot.pending.sets:
            return snapshot
        if ids is None:
            return folding.in_memory(snapshot)
        return folding.in_memory_for(snapshot, distinct(ids))

    @property
    def is_fold_due(self) -> bool:
        snapshot = self.snapshot
        if time.monotonic() < self._next_fold:
            return snapshot.pending.length >= _PAUSE_UP_TO
        has_many_events = snapshot.pending.length >= _FOLD_FROM
        return has_many_events or len(self.folding.stale_rows(snapshot)) >= _MOST_STALE

    def fold(self, task: Task) -> None:
        start = time.monotonic()
        self.folding.store(task)
        self._next_fold = (end := time.monotonic()) + _PAUSE_FACTOR * (end - start)

    def rows_for_new_sets(self, snapshot: Snapshot[SetsBody]) -> Iterator[Entry]:
        if snapshot.pending.new_sets:
            ids = snapshot.pending.ids(snapshot.pending.first_new)
            new_ids = compress(ids, (snapshot.find(keys_of(ids)) < 0).tolist())
            yield self.folding.entry(snapshot, list(new_ids))

    def recipes(self, config: SetsConfig) -> list[Recipe]:
        return [Recipe("postings", f"{POSTINGS_VERSION}", InvertedIndex, _build_index)]

    def assemble(self, columns: Columns, structures: Mapping[str, Any]) -> SetsBody:
        tokens, times = columns.ragged["tokens"], columns.ragged["times"]
        return SetsBody(Sets(tokens.values, tokens.offsets), times, structures.get("postings"))

    def bytes_to_come(self, part: Part[SetsBody]) -> int:
        return part.body.bytes_of_missing_index

    def columns_of(
        self,
        ids: Sequence[Id],
        contents: Sequence[Content],
        field: str,
        attributes: Sequence[Attributes] | None = None,
        times: Sequence[Sequence[float] | None] | None = None,
    ) -> Columns:
        """`times` are as `token_columns` takes them. Without any, a token has the present time."""
        check_parallel(ids, **{field: contents}, attributes=attributes)
        limits = self.context.settings
        columns = token_columns(contents, times, time.time(), self.split, limits, field)
        columns["ids"] = encode_ids(ids, limits.max_id)
        return Columns.of(columns | {"attributes": encode_attributes(attributes, len(ids), limits)})

    def contents(self, snapshot: Snapshot[SetsBody], rows: Sequence[int]) -> dict[str, Any]:
        sets, texts, split = list[orjson.Fragment](), list[orjson.Fragment | None](), self.split
        for sent in map(bytes, snapshot.texts_for_reply(rows, _as_sent)):
            sets.append(orjson.Fragment(as_list(sent, split)))
            texts.append(orjson.Fragment(sent) if sent.startswith(b'"') else None)
        return {"sets": sets, "texts": texts}

    def history(self, item: Id, last: int | None = None) -> tuple[list[Id], Doubles]:
        """A set's tokens or the `last` of them, oldest first, and their times. It may have none."""
        retention, snapshot = self.retention, self.snapshot
        tokens, times = history_of(snapshot, item, self.split, retention)
        return (tokens[-last:], times[-last:]) if last else (tokens, times)

    def tokens_as_json(self, item: Id, last: int | None = None) -> bytes:
        """The tokens that `history` gives, as a JSON list."""
        retention, snapshot = self.retention, self.snapshot
        if last or retention != KEEP_ALL or snapshot.pending.has(item):
            with temporarily():
                tokens = orjson.dumps(self.history(item, last)[0])
            reserve(2 * len(tokens), "this stored set")
            return tokens
        found = snapshot.texts_for_reply(snapshot.held([item])[0], _as_sent)
        return as_list(bytes(found[0]), self.split) if found else b"[]"


def _as_sent(part: Part[SetsBody]) -> Ragged:
    """Each row's list of tokens or its text, as JSON."""
    return part.columns.ragged["sent"]


def tokens_at(snapshot: Snapshot[SetsBody], rows: Longs) -> Sets:
    tokens = snapshot.column_at("tokens", rows, np.int64)
    return Sets(tokens.values, tokens.offsets)


def times_at(snapshot: Snapshot[SetsBody], rows: Longs) -> list[Doubles]:
    """For each row, the time of each of its tokens."""
    sizes = sizes_at(snapshot, rows)
    times = snapshot.column_at("times", rows, np.float64)
    return np.split(times_for_each(times, sizes), sizes.cumsum())[:-1]


def _build_index(part: Part[SetsBody], _task: Task) -> InvertedIndex:
    return index_of(part.body.sets)
