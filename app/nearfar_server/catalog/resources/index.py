"""A vector index: its configuration, its items and its structures."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import orjson
from pydantic import Field, create_model, field_serializer

from nearfar_engine import Pool, Segment, SparseRows, Task
from nearfar_engine.arrays import Array, Floats, Longs, restore
from nearfar_engine.searching import (
    METHODS,
    STRUCTURE_VERSION,
    IvfIndex,
    Method,
    Metric,
    as_matrix,
    build_bytes,
    take_rows,
)
from nearfar_server.catalog.attributes.encoding import Attributes, encode_attributes
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.ids import Id, check_parallel, encode_ids
from nearfar_server.catalog.collection.parts import Built, Part, Recipe, Snapshot
from nearfar_server.catalog.collection.stored_parts import built_label, columns_label
from nearfar_server.catalog.resource import Context, Schema, Seed
from nearfar_server.catalog.resources.embedder import Embedder
from nearfar_server.cluster import Placement, RemoteSegment
from nearfar_server.errors import ClusterError, InvalidError, logger
from nearfar_server.memory import reserve


def _summary(method: type[Method]) -> str:
    """The first line of its docstring, which `python -OO` removes."""
    return (method.__doc__ or "").partition("\n")[0]


if TYPE_CHECKING:
    Methods = Schema
else:
    Methods = create_model(
        "Methods",
        __base__=Schema,
        __doc__="The approximate methods of an index, each with its options or `{}` for defaults.",
        **{
            name: (options | None, Field(None, description=_summary(options)))
            for name, options in METHODS.items()
        },
    )


class IndexConfig(Schema):
    """The configuration of a vector index."""

    dim: Annotated[int, Field(ge=1)] | None = Field(None, examples=[3])
    """The number of values in a stored vector. It is required unless there is an `embedder`, whose
    `output_dim` it then is."""
    metric: Metric = "euclidean"
    """The distance: `euclidean` (L2, not squared), `cosine` (1 − cosine similarity), `dot` (the
    negated inner product) or `manhattan` (L1)."""
    methods: Methods = Methods()
    """Optional structures for approximate search, which a query selects with `method`."""
    embedder: str | None = None
    """The name of an embedder that is applied to every vector that is written or queried. Distances
    are then those between the embedded vectors."""
    placement: Literal["server", "cluster"] = "server"
    """Where built segments are held and searched: on the `server`, or on the workers of a Dask
    `cluster`."""
    seed: Seed = 0

    @property
    def named_methods(self) -> dict[str, Method]:
        return {name: method for name, method in vars(self.methods).items() if method}

    @field_serializer("methods")
    def _only_those_named(self, _methods: Methods) -> dict[str, dict[str, Any]]:
        return {name: asdict(method) for name, method in self.named_methods.items()}


@dataclass(frozen=True)
class IndexBody:
    segment: Segment
    remote: RemoteSegment | None = None


class Index(Collection[IndexConfig, IndexBody]):
    kind, noun, schema = "indexes", "index", IndexConfig

    @classmethod
    def settled(cls, config: IndexConfig, context: Context) -> IndexConfig:
        if config.embedder is None:
            if config.dim is None:
                raise InvalidError("dim: this field is required")
            return config
        embedder = context.find(Embedder, config.embedder)
        if config.metric == "manhattan":
            raise InvalidError("metric: an embedder does not preserve `manhattan` distances")
        dim = embedder.fjlt.output_dim
        if config.dim not in (None, dim, embedder.fjlt.input_dim):
            raise InvalidError(
                f"dim: the embedder's output has {dim} values; set `dim` to that, or leave it out"
            )
        return config.model_copy(update={"dim": dim, "embedder": embedder.name})

    @cached_property
    def dim(self) -> int:
        return self.config.dim or 0

    @property
    def needs(self) -> str | None:
        return self.config.embedder

    @property
    def is_replicated(self) -> bool:
        return self.config.placement == "server"

    @property
    def input_dim(self) -> int:
        return self.context.find(Embedder, self.needs).config.input_dim if self.needs else self.dim

    @property
    def embedder_digest(self) -> str | None:
        return self.context.find(Embedder, self.needs).digest if self.needs else None

    def describe(self) -> dict[str, Any]:
        cluster, is_away = self.context.cluster, self.config.placement == "cluster"
        remotes = [part.body.remote for part in self.snapshot.parts if part.sealed and is_away]
        lost = [one for one in remotes if not (one and cluster and cluster.reachable(one))]
        return super().describe() | {
            "space": "embedded" if self.needs else "original",
            "cluster_bytes": sum(part.mapped_bytes for part in self.snapshot.parts),
            "unplaced": len(lost),
        }

    @property
    def pool(self) -> Pool:
        return self.cluster.pool if self.config.placement == "cluster" else self.context.pool

    @property
    def cluster(self) -> Placement:
        if self.context.cluster is None:
            raise ClusterError(
                '"placement": "cluster" needs a server that is started with --cluster'
            )
        return self.context.cluster

    def stored(self, part: Part[IndexBody], is_new: bool) -> Part[IndexBody]:
        """On a cluster, the server maps a segment's files: to send it, and to fetch single rows."""
        if self.config.placement == "server" or part.body.remote:
            return part
        labels = {n: built_label(part.key, n, b.edition) for n, b in part.structures.items()}
        try:
            columns = self.context.store.map(self.record.id, columns_label(part.key))
            maps = {name: self.context.store.map(self.record.id, labels[name]) for name in labels}
        except OSError as error:
            logger.warning(
                "A segment of %s could not be mapped for the cluster, and stays on the server: %s",
                self.name,
                error,
            )
            return part
        structures = dict(part.structures)
        for name, mapped in maps.items():
            edition, structure = structures[name]
            structures[name] = Built(edition, restore(type(structure), mapped.arrays))
        held = Columns({**part.columns.arrays, "vectors": columns.arrays["vectors"]})
        part = self.equipped(replace(part, columns=held), structures)
        remote = RemoteSegment(
            part.body.segment, is_new, [m.forget for m in (columns, *maps.values())]
        )
        if self.context.cluster:
            self.context.cluster.add(remote)
        body = replace(part.body, remote=remote)
        return replace(part, body=body, mapped_bytes=remote.segment.memory_bytes)

    def admit(self, vectors: Array | SparseRows, name: str = "vectors") -> Array:
        """Vectors as they were sent, turned into vectors as they are held."""
        if self.needs:
            embedder: Embedder = self.context.find(Embedder, self.needs)
            return embedder.embed(vectors, name)
        if isinstance(vectors, SparseRows):
            raise InvalidError("sparse: only an index with an `embedder` takes sparse vectors")
        return vectors

    def sample(self, most: int) -> Floats:
        """Vectors at even steps through the items."""
        snapshot = self.snapshot
        step = snapshot.count // most + 1
        reserve(2 * 4 * min(most, snapshot.count) * self.dim, "the sample")
        picks = [p.body.segment.vectors[np.flatnonzero(p.mask())[::step]] for p in snapshot.parts]
        return np.concatenate([np.zeros((0, self.dim), np.float32), *picks])

    def prepare(self) -> None:
        if self.dim > (limit := self.context.settings.max_dim):
            raise InvalidError(f"dim: expected at most {limit}")
        self.changed(self.config.methods)
        if self.config.placement == "cluster":
            self.cluster.connection.require()

    def changed(self, changes: Methods | None) -> IndexConfig:
        named = (
            {name: getattr(changes, name) for name in changes.model_fields_set} if changes else {}
        )
        for method in filter(None, named.values()):
            method.check(self.config.metric)
        return self.config.model_copy(
            update={"methods": self.config.methods.model_copy(update=named)}
        )

    def recipes(self, config: IndexConfig) -> list[Recipe]:
        recipes = [
            Recipe("scan", f"{STRUCTURE_VERSION}", IvfIndex, partial(_build, None, config.seed))
        ]
        for name, method in config.named_methods.items():
            edition = f"{STRUCTURE_VERSION} {orjson.dumps(method).decode()}"
            build, size = partial(_build, method, config.seed), method.estimate_bytes
            recipes.append(
                Recipe(name, edition, method.structure, build, partial(size, dim=self.dim), True)
            )
        return recipes

    def assemble(self, columns: Columns, structures: Mapping[str, Any]) -> IndexBody:
        methods = {name: structures[name] for name in structures if name in METHODS}
        vectors, index = columns.arrays["vectors"], structures.get("scan")
        return IndexBody(Segment(self.config.metric, vectors, index, methods))

    def columns_of(
        self, ids: Sequence[Id], vectors: Array, attributes: Sequence[Attributes] | None = None
    ) -> Columns:
        check_parallel(ids, vectors=vectors, attributes=attributes)
        limits = self.context.settings
        columns = {
            "ids": encode_ids(ids, limits.max_id),
            "vectors": self.as_held(vectors),
            "attributes": encode_attributes(attributes, len(ids), limits),
        }
        return Columns.of(columns)  # type: ignore[arg-type]

    def contents(self, snapshot: Snapshot[IndexBody], rows: Sequence[int]) -> dict[str, Any]:
        return {"vectors": self.vectors_at(snapshot, rows, "the reply")}

    def vectors_at(
        self, snapshot: Snapshot[IndexBody], rows: Sequence[int] | Longs, what: str
    ) -> Floats:
        """Memory is reserved for them and for one copy. A refusal calls them `what`."""
        reserve(2 * 4 * len(rows) * self.dim, what)
        if len(rows) == 0:
            return np.zeros((0, self.dim), np.float32)
        return take_rows([body.segment.vectors for body in snapshot.bodies], np.asarray(rows))

    def as_held(self, vectors: Array, name: str = "vectors") -> Floats:
        """Check vectors that have been admitted."""
        if vectors.dtype != np.float32:
            reserve(4 * vectors.size, f"`{name}`")
        return as_matrix(vectors, self.config.metric, name, self.dim)


def _build(method: Method | None, seed: int, part: Part[IndexBody], task: Task) -> Any:
    """The structure of a method or, with none, that of the bounded scan."""
    size = build_bytes(part.body.segment.vectors, task.pool.threads)
    reserve(size, "this build", "raise the memory budget")
    built = part.body.segment.build(*filter(None, [method]), seed=seed, task=task)
    return built.methods[method.name] if method else built.index
