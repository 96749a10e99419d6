"""The Python SDK for nearfar.

Create a `Client` or an `AsyncClient`, and get handles on indexes and other resources from it. The
arguments below mean the same in every method that takes them.

Args:
    name: The name of a resource: 1 to 128 letters, digits, dots, underscores and hyphens, starting
        with a letter or a digit. All kinds of resource share one namespace.
    ids: Item ids, as a list, an array, a Series, or a data frame with one column. An id is a
        non-empty string or a 64-bit integer, and `7` and `"7"` are the same item. One row of a
        SciPy sparse matrix stands for the numbers of its non-zero columns. In a query, these are
        stored items to search from, and each is left out of its own hits.
    id: A stored item to search from. It is left out of the hits. An unknown id raises
        `NotFoundError`.
    vectors: One vector per row: a matrix, a data frame of numbers, a column with a vector in each
        cell, or a PyTorch tensor. An embedder, and an index that has one, also take a SciPy sparse
        matrix.
    vector: One vector, as a list, an array or a tensor, or with an embedder as one sparse row.
    attributes: A mapping (or None) for each id, or a data frame whose columns are the keys. An
        upsert stores missing values such as NaN as null. Dates are stored as ISO 8601 text.
    where: Conditions on attributes, all of which must hold, such as
        `{"genre": "Comedy", "year": {"gte": 1990}}`. The tests are `in`, `not_in`, `all`, `exists`,
        `gt`, `gte`, `lt` and `lte`, and `$or`, `$and` and `$not` combine conditions.
    with_attributes: Which attributes to return with each hit: True for all, or a list of names.
    codes: Bit strings, as bytes, hex strings, integers, or a NumPy matrix of bits or of packed
        bytes. Other forms need `encoding`.
    encoding: How the codes are written: `"hex"`, `"base64"`, `"bits"` (a string of 0 and 1),
        `"int"`, `"positions"` (of the ones, from the left), `"bytes"` (padded on the left) or
        `"packbits"` (padded on the right, as by `np.packbits`). By default the type decides,
        and bytes whose padding could be on either side are refused.
    batch_size: The number of rows per request. By default an upload is sent in chunks of a few
        megabytes. Each chunk is one atomic write, and if a later one fails, the error says how many
        rows are stored.
    progress: True draws a progress bar on standard error. A function is called with the share that
        is done, from 0 to 1.
    seed: The seed of all random choices, which makes them repeatable.
"""

from nearfar._client import AsyncClient, Client
from nearfar._embedder import Embedder
from nearfar._errors import (
    ApiError,
    AuthError,
    BusyError,
    ConflictError,
    InvalidRequestError,
    JobError,
    NearfarError,
    NotFoundError,
    OutOfSpaceError,
    TransportError,
    UnknownAttributeWarning,
    WaitTimeoutError,
)
from nearfar._filter import Filter
from nearfar._index import Index
from nearfar._info import EmbedderInfo, Evaluation, FilterInfo, IndexInfo, SetsInfo
from nearfar._item_results import Group, Items, Listing, Preview, SetItems, Updated
from nearfar._jobs import Job
from nearfar._joins import JoinJob
from nearfar._offline import OfflineFilter
from nearfar._operations import Async, Sync
from nearfar._recommend_results import Recommendation, Recommendations, ScoredHit
from nearfar._results import (
    DistancePair,
    Hit,
    Match,
    Matches,
    MeasuredRecall,
    Pair,
    Profile,
    Result,
)
from nearfar._sets import SetCollection
from nearfar._version import __version__

__all__ = [
    "ApiError",
    "Async",
    "AsyncClient",
    "AuthError",
    "BusyError",
    "Client",
    "ConflictError",
    "DistancePair",
    "Embedder",
    "EmbedderInfo",
    "Evaluation",
    "Filter",
    "FilterInfo",
    "Group",
    "Hit",
    "Index",
    "IndexInfo",
    "InvalidRequestError",
    "Items",
    "Job",
    "JobError",
    "JoinJob",
    "Listing",
    "Match",
    "Matches",
    "MeasuredRecall",
    "NearfarError",
    "NotFoundError",
    "OfflineFilter",
    "OutOfSpaceError",
    "Pair",
    "Preview",
    "Profile",
    "Recommendation",
    "Recommendations",
    "Result",
    "ScoredHit",
    "SetCollection",
    "SetItems",
    "SetsInfo",
    "Sync",
    "TransportError",
    "UnknownAttributeWarning",
    "Updated",
    "WaitTimeoutError",
    "__version__",
]
