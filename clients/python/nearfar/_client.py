"""The two clients."""

from collections.abc import Mapping
from typing import Any, Literal, Self, Unpack

import httpx
from numpy.typing import ArrayLike

from nearfar._embedder import Embedder
from nearfar._encoding import check_finite, given
from nearfar._errors import InvalidRequestError
from nearfar._events import duration_of
from nearfar._filter import Filter, FilterOptions
from nearfar._index import Index, Methods
from nearfar._info import EmbedderInfo, FilterInfo, IndexInfo, SetsInfo
from nearfar._jobs import Job
from nearfar._joins import JoinJob, JoinOptions
from nearfar._matrices import Rows
from nearfar._operations import Async, Driven, Mode, Steps, Sync, operation
from nearfar._pools import PoolConfig
from nearfar._session import Session, path_of
from nearfar._sets import Retention, SetCollection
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
        """Create a client. This sends nothing.

        Args:
            url: The server's address, including any path prefix of a proxy.
            api_key: The key, if the server requires one.
            timeout: The seconds to wait for the server in each attempt, or None for no limit.
            retries: The number of further attempts after a failure that is safe to retry, such as a
                refused connection or a busy server.
            transport: An httpx transport to use instead of the default, for example for client
                certificates.
            gzip: Whether to compress request bodies, which helps on a slow network.
        """
        if not url.startswith(("http://", "https://")):
            raise InvalidRequestError(
                f"url: expected a URL like http://127.0.0.1:8000, got {url!r}"
            )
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
        """Return a handle on an existing index, by its name or an alias. This sends nothing."""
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
        """Create an index, unless it exists with this configuration, and return a handle on it.

        Args:
            dim: The number of values in a vector. It is required unless there is an `embedder`.
            metric: `"euclidean"` (L2, not squared), `"cosine"` (1 − cosine similarity), `"dot"`
                (the negated inner product) or `"manhattan"` (L1).
            methods: Approximate methods to build, each with its options, such as `{"graph": {}}`. A
                query selects one with `method`.
            embedder: The name of an embedder to apply to every vector that is written or queried.
                Distances are then those between the embedded vectors.
            placement: `"cluster"` keeps the built segments on the workers of the server's Dask
                cluster.

        Raises:
            ConflictError: The name is taken by a resource of another kind or configuration.
        """
        config = given(dim=dim, metric=metric, methods=methods, embedder=embedder, seed=seed)
        yield from self._session.call(
            "PUT", path_of("indexes", name), config | {"placement": placement}
        )
        return self.index(name)

    @operation
    def list_indexes(self) -> Steps[list[IndexInfo]]:
        """Return the description of every index, ordered by name."""
        return [IndexInfo._of(fields) for fields in (yield from self._list("indexes"))]

    def sets(self, name: str) -> SetCollection[Mode]:
        """Return a handle on an existing set collection, by its name or an alias. This sends
        nothing."""
        return SetCollection(self._session, name)

    @operation
    def create_sets(
        self, name: str, tokenizer: Mapping[str, Any] | None = None, **limits: Unpack[Retention]
    ) -> Steps[SetCollection[Mode]]:
        """Create a set collection, unless it exists with these settings, and return its handle.

        Args:
            tokenizer: How texts become sets: `{"kind": "words", "n": 1}` for runs of n words, or
                `{"kind": "qgrams", "q": 3}` for runs of q characters. Without one, the collection
                takes only lists of tokens.

        Raises:
            ConflictError: The name is taken by a resource of another kind or configuration.
        """
        body = {"tokenizer": tokenizer} | {key: duration_of(one) for key, one in limits.items()}
        yield from self._session.call("PUT", path_of("sets", name), body)
        return self.sets(name)

    @operation
    def list_sets(self) -> Steps[list[SetsInfo]]:
        """Return the description of every set collection, ordered by name."""
        return [SetsInfo._of(fields) for fields in (yield from self._list("sets"))]

    def filter(self, name: str) -> Filter[Mode]:
        """Return a handle on an existing filter, by its name or an alias. This sends nothing."""
        return Filter(self._session, name)

    @operation
    def create_filter(
        self, name: str, *, bits: int, radius: int, capacity: int, **options: Unpack[FilterOptions]
    ) -> Steps[Filter[Mode]]:
        """Create a Hamming membership filter, unless it exists with this configuration, and return
        a handle on it.

        Args:
            bits: The length of a code, in bits.
            radius: A code within this Hamming distance of a stored one is always reported as near.
            capacity: The number of codes to size the filter for. Beyond it, `add` is refused if
                `epsilon` would no longer hold.

        Raises:
            ConflictError: The name is taken by a resource of another kind or configuration.
        """
        config = given(bits=bits, radius=radius, capacity=capacity, **options)
        yield from self._session.call("PUT", path_of("filters", name), config)
        return self.filter(name)

    @operation
    def list_filters(self) -> Steps[list[FilterInfo]]:
        """Return the description of every filter, ordered by name."""
        return [FilterInfo._of(fields) for fields in (yield from self._list("filters"))]

    def embedder(self, name: str) -> Embedder[Mode]:
        """Return a handle on an existing embedder, by its name or an alias. This sends nothing."""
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
        """Create an embedder, unless it exists with this configuration, and return a handle on it.

        Give `output_dim`, or give `epsilon`, `delta` and a sample from which to derive it.

        Args:
            input_dim: The number of values in an input vector.
            output_dim: The number of values in an embedded vector.
            epsilon: The relative error allowed in the distance to a nearest neighbour.
            delta: The share of points whose nearest neighbour may be lost, at least 0.003.
            sample: A dense matrix of typical vectors. It needs 3 / `delta` distinct rows, and up to
                10,000 are used.
            sample_index: Instead of `sample`, the name of an index whose vectors serve as the
                sample.
            sparsity: The share of non-zero entries in the projection matrix. By default it is
                derived from `input_dim`.

        Raises:
            ConflictError: The name is taken by a resource of another kind or configuration.
            InvalidRequestError: No dimension below `input_dim` preserves the sample well enough.
        """
        config = given(input_dim=input_dim, output_dim=output_dim, sparsity=sparsity, seed=seed)
        config |= given(epsilon=epsilon, delta=delta, sample_index=sample_index)
        config |= {} if sample is None else Rows(sample, "sample").fields()
        yield from self._session.call("PUT", path_of("embedders", name), config)
        return self.embedder(name)

    @operation
    def list_embedders(self) -> Steps[list[EmbedderInfo]]:
        """Return the description of every embedder, ordered by name."""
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
        """Start a job that finds similar pairs within a set collection or an index, or between two.

        Give `threshold`, `k` or both. The job sees the data as it is now, and this call returns
        without waiting for it.

        Args:
            left: A set collection or an index, as a name or a handle.
            right: A second one of the same kind. Without it, `left` is joined with itself.
            threshold: The minimum similarity of a pair, above 0 and at most 1.
            k: Keeps the k most similar right items of each left item.
        """
        first, second = (getattr(side, "name", side) for side in (left, right))
        body = given(left=first, right=second, threshold=threshold, k=k, **options)
        check_finite(body, "")
        reply = yield from self._session.call("POST", "joins", body, repeatable=False)
        return JoinJob(self._session, reply)

    @operation
    def join_job(self, job_id: str) -> Steps[JoinJob[Mode]]:
        """Fetch the join whose `Job.id` is `job_id`, to read the result of one started earlier."""
        return JoinJob(
            self._session, (yield from self._session.call("GET", path_of("jobs", job_id)))
        )

    @operation
    def set_alias(self, name: str, target: str) -> Steps[None]:
        """Create an alias, or atomically switch an existing one.

        The alias can then be used instead of the name `target`, to read and to write. To rebuild
        without downtime, fill a new resource and switch the alias to it.
        """
        yield from self._session.call("PUT", path_of("aliases", name), {"target": target})

    @operation
    def drop_alias(self, name: str) -> Steps[None]:
        """Delete an alias. Its target stays as it is."""
        yield from self._session.call("DELETE", path_of("aliases", name), repeatable=False)

    @operation
    def list_aliases(self) -> Steps[dict[str, str]]:
        """Return the name of each alias' target, keyed by the alias."""
        return {fields["name"]: fields["target"] for fields in (yield from self._list("aliases"))}

    @operation
    def job(self, job_id: str) -> Steps[Job[Mode]]:
        """Fetch the job whose id is `job_id`. An unknown or expired one raises `NotFoundError`."""
        return Job(self._session, (yield from self._session.call("GET", path_of("jobs", job_id))))

    @operation
    def list_jobs(self) -> Steps[list[Job[Mode]]]:
        """Return the jobs that the server has on record, newest first."""
        return [Job(self._session, fields) for fields in (yield from self._list("jobs"))]

    def _list(self, kind: str) -> Steps[Any]:
        return (yield from self._session.call("GET", kind))[kind]


class Client(_Client[Sync]):
    """A blocking client with a pool of connections to one server.

    Threads may share it, and it keeps working after a fork or pickling. Use it in a `with` block,
    or call `close`.
    """

    _driver = Sync

    def close(self) -> None:
        """Close the connections. Neither the client nor its handles can be used afterwards."""
        self._mode._pool.get().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()


class AsyncClient(_Client[Async]):
    """The asyncio version of `Client`, with the same arguments and methods.

    Every method that talks to the server is awaited, on the client and on its handles and jobs. Use
    it in an `async with` block, or await `close`.
    """

    _driver = Async

    async def close(self) -> None:
        """Close the connections of the running event loop."""
        await self._mode._pool.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self.close()
