"""What the name of a column says about it."""

import re
from collections.abc import Sequence

from nearfar_server.files.table import folded

# Each tuple is in order of preference.
VECTOR_NAMES = ("vector", "vectors", "embedding", "embeddings")
VECTOR_HINTS = ("features", "factors", "values")
OWNER_NAMES = (
    *("user", "customer", "visitor", "reviewer"),
    *("basket", "order", "session", "transaction", "invoice", "playlist"),
)
TOKEN_NAMES = (
    *("token", "item", "product", "movie", "sku", "tag", "article", "track"),
    *("asin", "isbn", "book", "song", "business"),
)
RATING_NAMES = ("rating", "timestamp")
TIME_NAMES = ("timestamp", "time", "ts", "datetime")
TIME_WORDS = (*TIME_NAMES, "date", "dat", "day", "at", "when")
"""Parts of names such as `created_at`, which are about a time only if their values agree."""
LIST_NAMES = ("set", "tokens", "items", "tags", "products", "genres")
TEXT_NAMES = ("text", "content", "body", "title", "description", "name")
CODE_NAMES = ("code", "codes", "hash", "fingerprint", "simhash", "phash", "pdq")
CONTAINER_NAMES = ("attributes", "metadata", "_source", "payload")
"""Objects in which other systems keep an item's attributes."""

_ID_NAMES = ("id", "ids", "key", "uuid", "sku", "isbn", "asin", "parentasin")
_ID_LIKE = re.compile(r"(?i:.*[ _-]ids?|id[ _-].*)|.*[a-z]I[dD]|id[A-Z].*")
_VECTOR_LIKE = re.compile(r"emb(ed(ding)?s?)?|vec(tor)?s?|factors")
_ROW_LABELS = re.compile(r"unnamed:\d+|index|level0|indexlevel0")
_TYPE_SUFFIX = re.compile(r":(token|float)(_seq)?$")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_KNOWN = {*VECTOR_NAMES, *VECTOR_HINTS, *LIST_NAMES, *TEXT_NAMES, *CODE_NAMES}
_KNOWN |= {*OWNER_NAMES, *TOKEN_NAMES}
_AS_LIKELY_DATA = {"visitor", "reviewer", "playlist", "book", "song", "business"}
_HEADINGS = {f"{name}id" for name in ("", *OWNER_NAMES, *TOKEN_NAMES)}
_TOTALS = ("total", "total:", "totals", "grandtotal", "sum")


def _untyped(name: str) -> str:
    """RecBole writes `user_id:token`."""
    return _TYPE_SUFFIX.sub("", name)


def stem(name: str) -> str:
    """`movieId`, `Movie ID` and `movie_no` are all about a movie."""
    short = re.sub(r"(id|idx|no|number)$", "", folded(_untyped(name)))
    return "asin" if short == "parentasin" else short


def words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(_untyped(name))]


def is_id(name: str) -> bool:
    return folded(name) == "id"


def is_id_like(name: str) -> bool:
    plain = folded(name := _untyped(name))
    is_known = plain.endswith("id") and stem(name) in _KNOWN
    return is_known or plain in _ID_NAMES or bool(_ID_LIKE.fullmatch(name))


def is_vector_like(name: str) -> bool:
    """As `features`, `item_emb` and `_source.embedding` are."""
    last = name.rpartition(".")[2]
    return stem(last) in VECTOR_HINTS or any(map(_VECTOR_LIKE.fullmatch, words(last)))


def is_row_labels(name: str) -> bool:
    """The index that pandas or R saves along with a table."""
    return bool(_ROW_LABELS.fullmatch(folded(name)))


def without_row_labels(names: Sequence[str]) -> list[str]:
    return [name for name in names if not is_row_labels(name)]


def is_row_number(name: str) -> bool:
    """As `row` and `item_idx` are."""
    return words(name)[-1:] in (["idx"], ["index"], ["row"], ["position"])


def is_familiar(name: str) -> bool:
    """Whether it makes a first row a header."""
    return folded(_untyped(name)) in _KNOWN - _AS_LIKELY_DATA or is_id_like(name)


def is_heading_or_total(cell: str) -> bool:
    return folded(cell) in _TOTALS or folded(cell) in _HEADINGS


def first_named(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    return next((name for one in wanted for name in names if stem(name) == one), None)
