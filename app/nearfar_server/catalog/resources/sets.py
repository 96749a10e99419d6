"""A collection of sets: its items, and the inverted index of each part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import orjson
from pydantic import Field

from nearfar_engine import Sets, Task
from nearfar_engine.sets import POSTINGS_VERSION, InvertedIndex
from nearfar_server.catalog.attributes.encoding import Attributes, encode_attributes
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged
from nearfar_server.catalog.collection.ids import (
    Id,
    check_parallel,
    distinct,
    encode_ids,
)
from nearfar_server.catalog.collection.parts import Part, Recipe, Snapshot
from nearfar_server.catalog.once import computed_once
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.tokens import (
    Qgrams,
    Split,
    Words,
    number_sets,
)

Content = Sequence[Id] | str
"""A set's tokens, or a text."""
CURRENT_TOKENS = {"tokens_version": 2}
"""In the record of a collection whose tokens need no migration."""


class SetsConfig(Schema):
    """The configuration of a set collection."""

    tokenizer: Annotated[Words | Qgrams, Field(discriminator="kind")] | None = None
    """How texts are turned into sets, after Unicode normalisation (NFKC) and case folding. Without
    a tokenizer, the collection takes only lists of tokens."""


@dataclass(frozen=True)
class SetsBody:
    sets: Sets
    built_index: InvertedIndex | None

    @computed_once
    def inverted_index(self) -> InvertedIndex:
        return self.built_index or InvertedIndex.of(self.sets)


class SetCollection(Collection[SetsConfig, SetsBody]):
    kind, noun, schema = "sets", "set collection", SetsConfig

    def prepare(self) -> None:
        self.add_to_record(**CURRENT_TOKENS)

    @property
    def split(self) -> Split | None:
        return self.config.tokenizer.split if self.config.tokenizer else None

    def recipes(self, config: SetsConfig) -> list[Recipe]:
        return [Recipe("postings", f"{POSTINGS_VERSION}", InvertedIndex, _build_index)]

    def assemble(self, columns: Columns, structures: Mapping[str, Any]) -> SetsBody:
        tokens = columns.ragged["tokens"]
        return SetsBody(Sets(tokens.values, tokens.offsets), structures.get("postings"))

    def columns_of(
        self,
        ids: Sequence[Id],
        contents: Sequence[Content],
        field: str,
        attributes: Sequence[Attributes] | None = None,
    ) -> Columns:
        check_parallel(ids, **{field: contents}, attributes=attributes)
        limits = self.context.settings
        columns = {
            "tokens": number_sets(contents, self.split, limits, field),
            "ids": encode_ids(ids, limits.max_id),
            "sent": Ragged.of_texts(map(orjson.dumps, contents)),
            "attributes": encode_attributes(attributes, len(ids), limits),
        }
        return Columns.of(columns)

    def contents(self, snapshot: Snapshot[SetsBody], rows: Sequence[int]) -> dict[str, Any]:
        sample = snapshot.texts_at(rows[:1000], _as_sent)
        self.context.reserve_reply(30 * sum(map(len, sample)) * (len(rows) // 1000 + 1))
        split, sets, texts = self.split, [], []
        for content in map(orjson.loads, snapshot.texts_at(rows, _as_sent)):
            texts.append(content if isinstance(content, str) else None)
            tokens = split(content) if split and isinstance(content, str) else content
            sets.append(distinct(tokens))
        return {"sets": sets, "texts": texts}

    def tokens_as_json(self, item: Id) -> bytes:
        """An item that is not held has none."""
        snapshot = self.snapshot
        (sent,) = snapshot.texts_at(snapshot.held([item])[0], _as_sent) or [b"[]"]
        if sent.startswith(b'"') and (split := self.split):
            return orjson.dumps(split(orjson.loads(sent)))
        return sent


def _as_sent(part: Part[SetsBody]) -> Ragged:
    """Each row's list of tokens or its text, as the JSON that it was sent as."""
    return part.columns.ragged["sent"]


def tokens_at(snapshot: Snapshot[SetsBody], rows: Sequence[int]) -> Sets:
    stored = Ragged.of_texts(snapshot.texts_at(rows, lambda part: part.columns.ragged["tokens"]))
    return Sets(stored.values.view(np.int64), stored.offsets // 8)


def _build_index(part: Part[SetsBody], task: Task) -> InvertedIndex:
    task.reserve(48 * len(part.body.sets.tokens), "the inverted index", "raise the memory budget")
    return InvertedIndex.of(part.body.sets)
