"""A distance-sensitive filter: it keeps signatures, and never the codes."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, FiniteFloat

from nearfar._codes import decode, width_of
from nearfar._offline import exported
from nearfar_engine import Counting, FilterSpec, Signatures, Signer, Task, build_tables, check
from nearfar_engine.arrays import Ints, Mask, flatten, restore
from nearfar_engine.hamming import COUNTING, SCHEMES, TABLES_VERSION, BlockTables, tables_pay
from nearfar_engine.task import slices
from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.parts import Part, Recipe
from nearfar_server.catalog.collection.upserts import upsert
from nearfar_server.catalog.resource import FIXED, Schema, Seed, Size
from nearfar_server.errors import ConflictError, InvalidError
from nearfar_server.memory import reserve
from nearfar_server.storage import Arrays, Contents

_BYTES_AT_ONCE = 1 << 20
_QUERIES_AT_ONCE = 512
_BYTES_PER_NANOSECOND = 20


class FilterConfig(Schema):
    """The configuration of a Hamming membership filter."""

    bits: Annotated[int, Field(ge=1, examples=[64])]
    """The length of a code, in bits."""
    radius: Annotated[int, Field(ge=0, examples=[3])]
    """A code within this Hamming distance of a stored one is always reported as near."""
    capacity: Annotated[int, Field(ge=1, le=10**15, examples=[1_000_000])]
    """The number of codes to size the filter for. Beyond it, a write is refused if `epsilon` would
    no longer hold."""
    c: Annotated[FiniteFloat, Field(ge=1, le=2**20)] = 2.0
    """A code further than `c` × `radius` from all stored ones is reported as not near, except with
    probability `epsilon`. Between the two distances, either answer may come."""
    epsilon: Annotated[float, Field(ge=1e-30, lt=1)] = 0.01
    """The maximum probability of a false positive for such a code."""
    guarantee: Literal["pointwise", "average"] = "pointwise"
    """Whether `epsilon` holds for every query (`pointwise`), or only for uniformly random ones
    (`average`). The latter takes less memory, but real hashes are seldom uniform."""
    scheme: Literal["auto", "parity", "counting", "raw"] = "auto"
    """What is stored for a code: the `parity` of random buckets of its bits, `counting` (rounded
    signed sums), or the `raw` code, which is exact. `auto` takes `parity` if that is shorter than
    the code, and else `raw`."""
    lookup: Literal["auto", "scan", "tables"] = "auto"
    """How a check finds near signatures: by a linear `scan`, or in hash `tables`, which take more
    memory. `auto` takes tables where it expects them to be much faster."""
    counting: Counting | None = None
    """The parameters of the scheme `counting`, to override the derived ones."""
    seed: Seed = 0


class Filter(Collection[FilterConfig, Signatures]):
    kind, noun, schema = "filters", "filter", FilterConfig
    signer: Signer

    def prepare(self) -> Arrays:
        config = self.config
        if config.bits > (limit := self.context.settings.max_bits):
            raise InvalidError(f"bits: expected at most {limit}")
        spec = FilterSpec(
            **{field.name: getattr(config, field.name) for field in fields(FilterSpec)}
        )
        self.signer = Signer.of(spec, config.seed, self.context.task())
        lookup = config.lookup
        if lookup == "auto":
            lookup = "tables" if tables_pay(self.signer.shape, config.capacity) else "scan"
        if lookup == "tables" and self.signer.shape.scheme == COUNTING:
            raise InvalidError("lookup: `counting` signatures are not bit strings; use `scan`")
        self.add_to_record(derived={"lookup": lookup})
        return flatten(self.signer)

    def load(self, stored: Contents) -> None:
        self.signer = stored.read(FIXED, partial(restore, Signer))
        super().load(stored)

    def recipes(self, config: FilterConfig) -> list[Recipe]:
        def build(part: Part[Signatures], task: Task) -> BlockTables:
            return build_tables(self.signer.shape, part.body.stored, task)

        wanted = self.derived["lookup"] == "tables"
        return [Recipe("tables", f"{TABLES_VERSION}", BlockTables, build)] if wanted else []

    def assemble(self, columns: Columns, structures: Mapping[str, Any]) -> Signatures:
        return Signatures(columns.arrays["signatures"], structures.get("tables"))

    @property
    def size(self) -> Size:
        signer = self.signer.updates.nbytes if hasattr(self, "signer") else 0
        return Size(super().size.total + signer)  # Codes are never deleted, so none is dead.

    def describe(self) -> dict[str, Any]:
        facts, shape = super().describe(), self.signer.shape
        counting = (
            Counting(shape.size, shape.c_mod, shape.c_div, shape.delta)
            if shape.scheme == COUNTING
            else None
        )
        return facts | {
            "scheme": SCHEMES[shape.scheme],
            "counting": counting,
            "signature_bits": shape.signature_bits,
            "false_positive_bound": min(facts["count"] * shape.odds, 1.0),
        }

    def check_count(self, count: int) -> None:
        config, odds = self.config, self.signer.shape.odds
        if count > config.capacity and count * odds > config.epsilon:
            raise ConflictError(
                f"the filter is full: its `capacity` is {config.capacity:,}, and with {count:,} "
                f"codes a false positive would be likelier than its `epsilon` of {config.epsilon:g}"
                "; create a filter with a larger `capacity`"
            )

    def sign(self, codes: Sequence[Any], encoding: str) -> Ints:
        """A few positions can stand for a megabit, so codes are decoded some at a time."""
        bits, words = self.config.bits, self.signer.shape.words
        if encoding == "int" and bits > 64:
            raise InvalidError(
                f"encoding: `int` holds up to 64 bits, and these codes have {bits}; use `hex` or "
                "`base64`"
            )
        decoded = min(width_of(bits) * len(codes), _BYTES_AT_ONCE)
        reserve(4 * words * len(codes) + 8 * decoded, "the signatures")
        signatures = np.empty((len(codes), words), np.int32)

        for some in slices(len(codes), _BYTES_AT_ONCE // width_of(bits)):
            check_cancelled()
            signatures[some] = self.signer.sign(decode(codes[some], encoding, bits, some.start))
        return signatures

    def add(self, signatures: Ints) -> int:
        return upsert(self, Columns.of({"signatures": signatures}))

    def cost(self, queries: int) -> float:
        """Of a check, in the bytes that could be read meanwhile."""
        shape = self.signer.shape
        each = sum(min(run.cost(shape, queries)) for run in self.snapshot.bodies)
        return queries * (each + 1500 + shape.bits * shape.delta) * _BYTES_PER_NANOSECOND

    def check(self, codes: Sequence[Any], encoding: str) -> Mask:
        if len(codes) > (limit := self.context.settings.max_batch):
            raise InvalidError(f"codes: expected at most {limit} per batch")
        runs, queries = self.snapshot.bodies, self.sign(codes, encoding)

        def check_group(some: slice) -> Mask:
            check_cancelled()
            return check(self.signer.shape, runs, queries[some])

        groups = slices(len(queries), _QUERIES_AT_ONCE) or [slice(0)]
        return np.concatenate(self.context.pool.spread(check_group, groups))

    def export(self) -> Generator[bytes]:
        snapshot, shape = self.snapshot, self.signer.shape
        header = shape._asdict() | {"scheme": SCHEMES[shape.scheme], "words": shape.words}
        header |= {"radius": self.config.radius, "count": snapshot.count}
        return exported(header, [self.signer.updates, *(run.stored for run in snapshot.bodies)])
