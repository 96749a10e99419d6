"""From texts to tokens, and from tokens to the 64-bit numbers that are compared."""

import hashlib
import math
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain, islice
from typing import Annotated, Literal

import numpy as np
import orjson
import regex
from pydantic import Field

from nearfar_engine.arrays import Longs
from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.catalog.collection.ids import Id, distinct
from nearfar_server.catalog.resource import Schema
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve, temporarily
from nearfar_server.settings import Settings

Split = Callable[[str], Iterable[str]]
Content = Sequence[Id] | str
"""A set's tokens, or a text."""

BYTES_PER_TOKEN = 100
"""As a Python object in a list or a dict."""
_BYTES_PER_CHARACTER = 20
"""For a text's list of words."""
_SHORT_TEXT, _TOKENS_AT_ONCE, _MOST_REMEMBERED = 1024, 4096, 1 << 15
_hash = partial(hashlib.blake2b, digest_size=8)
"""A token's number is this hash of its text. The numbers are stored, so it can never change."""

# Stored tokens depend on these rules, so a change to them needs a migration.
# Unlike that of `re`, this \w takes in combining marks, without which many scripts fall apart.
_WORD = regex.compile(r"[^\W\p{M}\p{Join_Control}]\w*")
_VARIATION_SELECTOR = regex.compile(r"\p{Variation_Selector}")


def _folded(text: str) -> str:
    if len(text) > _SHORT_TEXT:
        reserve(_BYTES_PER_CHARACTER * len(text) * (1 if text.isascii() else 2), "this text")
    if not text.isascii():
        text = _VARIATION_SELECTOR.sub("", text)
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


class Words(Schema):
    """Splits a text into words: runs of letters, combining marks, digits and underscores."""

    kind: Literal["words"]
    """Selects this tokenizer."""
    n: Annotated[int, Field(ge=1, le=64)] = Field(1, examples=[2])
    """The number of consecutive words in a token. A text with fewer words becomes one token."""

    def split(self, text: str) -> Iterable[str]:
        words, n = _WORD.findall(_folded(text)), self.n
        if n == 1 or not words:
            return words
        return (" ".join(words[at : at + n]) for at in range(max(len(words) - n, 0) + 1))


class Qgrams(Schema):
    """Splits a text into overlapping runs of characters. White space counts as a single space."""

    kind: Literal["qgrams"]
    """Selects this tokenizer."""
    q: Annotated[int, Field(ge=1, le=64)] = 3
    """The number of consecutive characters in a token. A shorter text becomes one token."""

    def split(self, text: str) -> Iterable[str]:
        text, q = " ".join(_folded(text).split()), self.q
        if len(text) < q:
            return [text] if text else []
        return (text[at : at + q] for at in range(len(text) - q + 1))


def tokens_of(content: Content, split: Split | None) -> list[Id]:
    """The distinct tokens of a list or a text, in the order in which they first occur."""
    if not (split and isinstance(content, str)):
        return distinct(content)
    if len(content) <= _SHORT_TEXT:
        return [*dict.fromkeys(split(content))]
    found, tokens = dict[Id, None](), iter(split(content))
    while some := dict.fromkeys(islice(tokens, _TOKENS_AT_ONCE)):
        check_cancelled()
        new = [token for token in some if token not in found]
        reserve(2 * BYTES_PER_TOKEN * len(new) + sum(map(len, new)), "the tokens of this text")
        found.update(some.items())
    return [*found]


def numbers_of(tokens: Iterable[Id]) -> Longs:
    hashes = map(_hash, map(str.encode, map(str, tokens)))
    return np.frombuffer(b"".join(map(hashlib.blake2b.digest, hashes)), "<i8")


class _Numbers(dict[Id, int]):
    """Remembers the number of each token in a batch, since most tokens recur."""

    def __init__(self, longest: float) -> None:
        self._longest = longest

    def __missing__(self, token: Id) -> int:
        if len(text := str(token).encode()) > self._longest:
            raise ValueError(f"has a token of {len(text)} bytes; the limit is {self._longest:d}")
        if len(self) == _MOST_REMEMBERED:
            self.clear()
        self[token] = number = int.from_bytes(_hash(text).digest(), "little", signed=True)
        return number


def number_sets(
    rows: Sequence[Content], split: Split | None, limits: Settings, field: str
) -> Ragged:
    """The numbers of each row's `tokens_of`."""
    if split is None and any(isinstance(content, str) for content in rows):
        raise InvalidError(
            f"{field}: this collection has no `tokenizer`; send tokens, or create a collection "
            "with a tokenizer"
        )
    of_token, of_word = _Numbers(limits.max_id).__getitem__, _Numbers(math.inf).__getitem__
    numbers, lengths, reserved = array("q"), np.zeros(len(rows), np.int64), _MOST_REMEMBERED
    for row, content in enumerate(rows):
        try:
            if not (split and isinstance(content, str)):
                own = dict.fromkeys(map(of_token, content))
            elif len(content) <= min(_SHORT_TEXT, limits.max_text // 4):
                own = dict.fromkeys(map(of_word, split(content)))
            else:
                own = _numbers_in_long_text(content, split, of_word, limits)
            if len(own) > limits.max_tokens:
                raise ValueError(f"has {len(own)} tokens; the limit is {limits.max_tokens}")
        except ValueError as error:
            raise InvalidError(f"{field}: row {row} {error}") from None
        numbers.extend(own)
        lengths[row] = len(own)
        if len(numbers) > reserved:
            check_cancelled()
            reserve(numbers.itemsize * (more := len(own) + _MOST_REMEMBERED), "these tokens")
            reserved += more
    return Ragged.of_lengths(np.frombuffer(numbers, np.int64), lengths)


def _numbers_in_long_text(
    text: str, split: Split, number_of: Callable[[Id], int], limits: Settings
) -> dict[int, None]:
    if (size := len(text.encode())) > limits.max_text:
        raise ValueError(f"has a text of {size} bytes; the limit is {limits.max_text:d}")
    with temporarily():
        return dict.fromkeys(map(number_of, tokens_of(text, split)))


def token_columns(
    rows: Sequence[Content],
    times: Sequence[Sequence[float] | None] | None,
    now: float,
    split: Split | None,
    limits: Settings,
    field: str,
) -> dict[str, Ragged]:
    """The columns `tokens`, `times` and `sent`, which `histories` describes.

    A row with `times` has distinct tokens, oldest first, or a single time. Other rows have `now`.
    """
    numbers = number_sets(rows, split, limits, field)
    sizes = np.diff(numbers.offsets).tolist()
    contents = (
        content if isinstance(content, str) or len(content) == size else distinct(content)
        for content, size in zip(rows, sizes, strict=True)
    )
    own_times = [[now]] * len(rows) if times is None else [own or [now] for own in times]
    values = np.fromiter(chain.from_iterable(own_times), np.float64)
    return {
        "tokens": numbers,
        "times": Ragged.of_lengths(values, np.fromiter(map(len, own_times), np.int64)),
        "sent": Ragged.of_texts(map(orjson.dumps, contents)),
    }
