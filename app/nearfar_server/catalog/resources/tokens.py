"""From texts to tokens, and from tokens to the 64-bit numbers that are compared."""

import hashlib
import math
import unicodedata
from array import array
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import numpy as np
import regex
from pydantic import Field

from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.catalog.collection.ids import Id
from nearfar_server.catalog.resource import Schema
from nearfar_server.errors import InvalidError
from nearfar_server.settings import Settings

Split = Callable[[str], list[str]]

# Stored tokens depend on these rules, so a change to them needs a migration.
# Unlike that of `re`, this \w takes in combining marks, without which many scripts fall apart.
_WORD = regex.compile(r"[^\W\p{M}\p{Join_Control}]\w*")
_VARIATION_SELECTOR = regex.compile(r"\p{Variation_Selector}")


def _folded(text: str) -> str:
    if not text.isascii():
        text = _VARIATION_SELECTOR.sub("", text)
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


class Words(Schema):
    """Splits a text into words: runs of letters, combining marks, digits and underscores."""

    kind: Literal["words"]
    """Selects this tokenizer."""
    n: Annotated[int, Field(ge=1, le=64)] = Field(1, examples=[2])
    """The number of consecutive words in a token. A text with fewer words becomes one token."""

    def split(self, text: str) -> list[str]:
        words, n = _WORD.findall(_folded(text)), self.n
        if n == 1 or not words:
            return words
        return [" ".join(words[at : at + n]) for at in range(max(len(words) - n, 0) + 1)]


class Qgrams(Schema):
    """Splits a text into overlapping runs of characters. White space counts as a single space."""

    kind: Literal["qgrams"]
    """Selects this tokenizer."""
    q: Annotated[int, Field(ge=1, le=64)] = 3
    """The number of consecutive characters in a token. A shorter text becomes one token."""

    def split(self, text: str) -> list[str]:
        text, q = " ".join(_folded(text).split()), self.q
        return [text[at : at + q] for at in range(len(text) - q + 1)] or [text][: len(text)]


class _Numbers(dict[Id, int]):
    """Remembers the number of each token in a batch, since most tokens recur."""

    def __init__(self, longest: float) -> None:
        self._longest = longest

    def __missing__(self, token: Id) -> int:
        text = str(token).encode()
        if len(text) > self._longest:
            raise ValueError(f"has a token of {len(text)} bytes; the limit is {self._longest:d}")
        # These numbers are stored, so this hash can never change.
        digest = hashlib.blake2b(text, digest_size=8).digest()
        self[token] = number = int.from_bytes(digest, "little", signed=True)
        return number


def number_sets(
    rows: Sequence[Sequence[Id] | str],
    split: Split | None,
    limits: Settings,
    field: str,
) -> Ragged:
    """Each row's distinct tokens as numbers. A row that is a text is split first."""
    if split is None and any(isinstance(content, str) for content in rows):
        raise InvalidError(
            f"{field}: this collection has no `tokenizer`; send tokens, or create a collection "
            "with a tokenizer"
        )
    of_token, of_word = _Numbers(limits.max_id).__getitem__, _Numbers(math.inf).__getitem__
    numbers, lengths = array("q"), np.zeros(len(rows), np.int64)
    for row, content in enumerate(rows):
        try:
            if split and isinstance(content, str):
                distinct = set(map(of_word, split(content)))
            else:
                distinct = set(map(of_token, content))
            if len(distinct) > limits.max_tokens:
                raise ValueError(f"has {len(distinct)} tokens; the limit is {limits.max_tokens}")
        except ValueError as error:
            raise InvalidError(f"{field}: row {row} {error}") from None
        numbers.extend(distinct)
        lengths[row] = len(distinct)
    return Ragged.of_lengths(np.array(numbers, np.int64), lengths)
