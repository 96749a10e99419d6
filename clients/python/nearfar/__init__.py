"""The Python SDK for nearfar."""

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
from nearfar._jobs import Job
from nearfar._joins import JoinJob
from nearfar._offline import OfflineFilter
from nearfar._operations import Async, Sync
from nearfar._recommend_results import Recommendation, Recommendations, ScoredHit
from nearfar._results import (
    DistancePair,
    EmbedderInfo,
    Evaluation,
    FilterInfo,
    Group,
    Hit,
    IndexInfo,
    Items,
    Listing,
    Match,
    Matches,
    MeasuredRecall,
    Pair,
    Preview,
    Profile,
    Result,
    SetItems,
    SetsInfo,
    Updated,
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
