"""The two clients."""

from collections.abc import Mapping
from typing import Any, Literal, Self, Unpack

import httpx
from numpy.typing import ArrayLike

from nearfar._embedder import Embedder
from nearfar._encoding import check_finite, given
from nearfar._errors import InvalidRequestError
from nearfar._filter import Filter, FilterOptions
from nearfar._index import Index, Methods
from nearfar._jobs import Job
from nearfar._joins import JoinJob, JoinOptions
from nearfar._matrices import Rows
from nearfar._operations import Async, Driven, Mode, Steps, Sync, operation
from nearfar._pools import PoolConfig
from nearfar._results import EmbedderInfo, FilterInfo, IndexInfo, SetsInfo
from nearfar._session import Session, path_of
from nearfar._sets import SetCollection
from nearfar._version import __version__

_CONNECT_SECONDS = 5.0


class _Client(Driven[Mode]):
    _driver: type[Any]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        api_key: str | None = None,
        *,
        timeout: float | None = 60.0,
        retries: int = 3,
        transport: httpx.BaseTransport | httpx.AsyncBaseTransport | None = None,
        gzip: bool = False,
    ) -> None:
        """`timeout` is in seconds for each attempt, and `retries` counts the further attempts.

        `gzip` compresses request bodies, which pays on a slow network.
        """
        if not url.startswith(("http://", "https://")):
            raise InvalidRequestError(f"url: expected one like http://127.0.0.1:8000, got {url!r}")
        headers = {"User-Agent": f"nearfar/{__version__}"}
        if api_key:
            if not (api_key.isascii() and api_key.isprintable() and api_key == api_key.strip()):
                raise InvalidRequestError("api_key: expected printable ASCII, without a line end")
            headers["Authorization"] = f"Bearer {api_key}"
        patience = httpx.Timeout(
            timeout, connect=min(timeout or _CONNECT_SECONDS, _CONNECT_SECONDS)
        )
        try:
            config = PoolConfig(httpx.URL(url), headers, patience, transport)
        except httpx.InvalidURL as error:
            raise InvalidRequestError(f"url: {error}") from None
        self._mode = self._driver(config)
        self._session = Session(self._mode, retries, gzip)

    def index(self, name: str) -> Index[Mode]:
        """A handle on an index that exists. This sends nothing."""
        return Index(self._session, name)

    @operation
    def create_index(
        self,
        name: str,
        dim: int | None = None,
        metric: Literal["euclidean", "cosine", "dot", "manhattan"] = "euclidean",
        *,
        methods: Methods | None = None,
        embedder: str | None = None,
        placement: Literal["server", "cluster"] = "server",
        seed: int = 0,
    ) -> Steps[Index[Mode]]:
        """Create an index, unless it exists with this configuration."""
        config = given(dim=dim, metric=metric, methods=methods, embedder=embedder, seed=seed)
        yield from self._session.call(
            "PUT", path_of("indexes", name), config | {"placement": placement}
        )
        return self.index(name)

    @operation
    def list_indexes(self) -> Steps[list[IndexInfo]]:
        return [IndexInfo._of(fields) for fields in (yield from self._list("indexes"))]

    def sets(self, name: str) -> SetCollection[Mode]:
        """A handle on a set collection that exists. This sends nothing."""
        return SetCollection(self._session, name)

    @operation
    def create_sets(
        self, name: str, tokenizer: Mapping[str, Any] | None = None
    ) -> Steps[SetCollection[Mode]]:
        """`tokenizer` is `{"kind": "words", "n": 1}` or `{"kind": "qgrams", "q": 3}`, for texts."""
        yield from self._session.call("PUT", path_of("sets", name), {"tokenizer": tokenizer})
        return self.sets(name)

    @operation
    def list_sets(self) -> Steps[list[SetsInfo]]:
        return [SetsInfo._of(fields) for fields in (yield from self._list("sets"))]

    def filter(self, name: str) -> Filter[Mode]:
        """A handle on a filter that exists. This sends nothing."""
        return Filter(self._session, name)

    @operation
    def create_filter(
        self, name: str, *, bits: int, radius: int, capacity: int, **options: Unpack[FilterOptions]
    ) -> Steps[Filter[Mode]]:
        config = given(bits=bits, radius=radius, capacity=capacity, **options)
        yield from self._session.call("PUT", path_of("filters", name), config)
        return self.filter(name)

    @operation
    def list_filters(self) -> Steps[list[FilterInfo]]:
        return [FilterInfo._of(fields) for fields in (yield from self._list("filters"))]

    def embedder(self, name: str) -> Embedder[Mode]:
        """A handle on an embedder that exists. This sends nothing."""
        return Embedder(self._session, name)

    @operation
    def create_embedder(
        self,
        name: str,
        input_dim: int,
        output_dim: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        sample: ArrayLike | None = None,
        sample_index: str | None = None,
        sparsity: float | None = None,
        seed: int = 0,
    ) -> Steps[Embedder[Mode]]:
        """Give `output_dim`; or `epsilon`, `delta` and a sample, from which it is derived."""
        config = given(input_dim=input_dim, output_dim=output_dim, sparsity=sparsity, seed=seed)
        config |= given(epsilon=epsilon, delta=delta, sample_index=sample_index)
        config |= {} if sample is None else Rows(sample, "sample").fields()
        yield from self._session.call("PUT", path_of("embedders", name), config)
        return self.embedder(name)

    @operation
    def list_embedders(self) -> Steps[list[EmbedderInfo]]:
        return [EmbedderInfo._of(fields) for fields in (yield from self._list("embedders"))]

    @operation
    def join(
        self,
        left: str | Index[Mode] | SetCollection[Mode],
        right: str | Index[Mode] | SetCollection[Mode] | None = None,
        *,
        threshold: float | None = None,
        k: int | None = None,
        **options: Unpack[JoinOptions],
    ) -> Steps[JoinJob[Mode]]:
        """Start to find similar pairs within one collection or index, or between two: all that
        reach `threshold`, or the best `k` of each left item."""
        first, second = (getattr(side, "name", side) for side in (left, right))
        body = given(left=first, right=second, threshold=threshold, k=k, **options)
        check_finite(body, "")
        reply = yield from self._session.call("POST", "joins", body, repeatable=False)
        return JoinJob(self._session, reply)

    @operation
    def join_job(self, job_id: str) -> Steps[JoinJob[Mode]]:
        """A join that was started earlier, with its pairs if it is done."""
        return JoinJob(
            self._session, (yield from self._session.call("GET", path_of("jobs", job_id)))
        )

    @operation
    def set_alias(self, name: str, target: str) -> Steps[None]:
        """Create an alias, or switch it in one step. It then works wherever `target` does."""
        yield from self._session.call("PUT", path_of("aliases", name), {"target": target})

    @operation
    def drop_alias(self, name: str) -> Steps[None]:
        yield from self._session.call("DELETE", path_of("aliases", name), repeatable=False)

    @operation
    def list_aliases(self) -> Steps[dict[str, str]]:
        """Each alias with its target."""
        return {fields["name"]: fields["target"] for fields in (yield from self._list("aliases"))}

    @operation
    def job(self, job_id: str) -> Steps[Job[Mode]]:
        return Job(self._session, (yield from self._session.call("GET", path_of("jobs", job_id))))

    @operation
    def list_jobs(self) -> Steps[list[Job[Mode]]]:
        """Newest first."""
        return [Job(self._session, fields) for fields in (yield from self._list("jobs"))]

    def _list(self, kind: str) -> Steps[Any]:
        return (yield from self._session.call("GET", kind))[kind]


class Client(_Client[Sync]):
    """A connection pool to one server. Threads may share it, and it survives a fork or a pickle."""

    _driver = Sync

    def close(self) -> None:
        self._mode._pool.get().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()


class AsyncClient(_Client[Async]):
    """`Client` for asyncio: every method that talks to the server is awaited."""

    _driver = Async

    async def close(self) -> None:
        await self._mode._pool.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self.close()
