"""The Python SDK for nearfar."""

from nearfar._client import AsyncClient, Client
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
    WaitTimeoutError,
)
from nearfar._index import Index
from nearfar._jobs import Job
from nearfar._operations import Async, Sync
from nearfar._results import Hit, IndexInfo, Items, Profile, Result
from nearfar._version import __version__

__all__ = [
    "ApiError",
    "Async",
    "AsyncClient",
    "AuthError",
    "BusyError",
    "Client",
    "ConflictError",
    "Hit",
    "Index",
    "IndexInfo",
    "InvalidRequestError",
    "Items",
    "Job",
    "JobError",
    "NearfarError",
    "NotFoundError",
    "OutOfSpaceError",
    "Profile",
    "Result",
    "Sync",
    "TransportError",
    "WaitTimeoutError",
    "__version__",
]
