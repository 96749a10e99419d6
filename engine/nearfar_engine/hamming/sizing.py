"""From a radius, an approximation factor and an error rate to the size of a signature.

Goswami, Pagh, Silvestri and Sivertsen, "Distance Sensitive Bloom Filters Without False
Negatives"; chapter 4 of Sivertsen, "Similarity Problems in High Dimensions".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple, get_args

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.hamming.odds import counting_odds, parity_odds, uniform_odds

Scheme = Literal["raw", "parity", "counting"]
SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
RAW, PARITY, COUNTING = range(3)

MOST_BUCKETS = 1 << 22
_MOST_LEVELS = 1 << 16
_BETA = 15 / (0.9 * 0.094) ** 2
_LARGE_C = 545
"""From here on, the thesis' constants for `counting` are proven."""


class Shape(NamedTuple):
    """Two signatures are near if their gap is at most `threshold`."""

    scheme: int
    bits: int
    size: int
    """The bits or counters in a signature."""
    threshold: int
    odds: float
    """At least the probability that one stored code causes a false positive."""
    c_mod: int = 2
    c_div: int = 1
    delta: int = 1

    @property
    def signature_bits(self) -> int:
        return self.size * (16 if self.scheme == COUNTING else 1)

    @property
    def words(self) -> int:
        return -(-self.signature_bits // 32)


@dataclass(frozen=True)
class Counting:
    """The parameters of a `counting` signature. Those left out are derived from the guarantee."""

    counters: int | None = None
    """The number of 16-bit counters in a signature."""
    c_mod: int | None = None
    """The modulus of each counter. It must be 2 to 65,536 times `c_div`."""
    c_div: int | None = None
    """The divisor by which each counter is rounded down."""
    delta: int | None = None
    """The number of random updates, of +1 or −1 to one counter, for each set bit of a code."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 1 <= value <= MOST_BUCKETS:
                raise InvalidInputError(f"`{name}` must be from 1 to {MOST_BUCKETS}")


@dataclass(frozen=True)
class FilterSpec:
    """Says yes within `radius` of a stored code. Beyond `c` times that, it says no with
    probability 1 − `epsilon`, while it holds at most `capacity` codes."""

    bits: int
    radius: int
    capacity: int
    c: float = 2.0
    epsilon: float = 0.01
    guarantee: Literal["pointwise", "average"] = "pointwise"
    scheme: Scheme | Literal["auto"] = "auto"
    counting: Counting | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.radius < self.bits:
            raise InvalidInputError(
                f"radius: expected 0 to {self.bits - 1}, since every code would match at a radius "
                "of `bits`"
            )
        if not (1 <= self.c < math.inf and 1e-30 <= self.epsilon < 1 and self.capacity >= 1):
            raise InvalidInputError("expected c ≥ 1, 1e-30 ≤ epsilon < 1 and capacity ≥ 1")
        if self.counting and self.scheme != "counting":
            raise InvalidInputError('counting: these parameters need "scheme": "counting"')

    def shape(self) -> Shape:
        raw = Shape(RAW, self.bits, self.bits, self.radius, 0.0)
        if self.scheme == "raw":
            return raw
        if self.scheme == "auto":
            return (not self._objection() and self._parity(self.bits - 1)) or raw
        if objection := self._objection():
            raise InvalidInputError(f'{objection}; or use "scheme": "raw", which is exact')
        most = self.bits if self.guarantee == "average" else MOST_BUCKETS
        if shape := self._parity(most) if self.scheme == "parity" else self._counting():
            return shape
        raise InvalidInputError(
            f"scheme: no `{self.scheme}` signature is proven to reach this `epsilon` at this "
            '`capacity`; raise `c` or `epsilon`, or use "scheme": "auto"'
        )

    @property
    def _far(self) -> int:
        """The least distance beyond c·r."""
        return math.floor(Fraction(repr(float(self.c))) * self.radius) + 1

    def _objection(self) -> str | None:
        if self.guarantee == "average" and self.scheme != "counting":
            return None
        if self.c == 1:
            return (
                "c: with `c` = 1, a `pointwise` signature cannot tell the distance `radius` from "
                '`radius` + 1; raise `c`, or ask for "guarantee": "average"'
            )
        return (
            "c: `c` × `radius` must be below `bits`, the largest possible distance; lower `c`"
            if self._far > self.bits
            else None
        )

    def _least(self, odds: Callable[[int], float], most: int) -> int | None:
        """The least size up to `most` that meets the guarantee."""
        allowed, low, high = self.epsilon / self.capacity, 0, most
        if most < 1 or odds(most) > allowed:
            return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if odds(middle) <= allowed else (middle, high)
        return high

    def _parity(self, most: int) -> Shape | None:
        def odds(size: int) -> float:
            if self.guarantee == "average":
                return uniform_odds(size, self.radius)
            return parity_odds(size, self.radius, self._far)

        size = self._least(odds, most)
        return Shape(PARITY, self.bits, size, self.radius, odds(size)) if size else None

    def _counting(self) -> Shape | None:
        given, c, radius = self.counting or Counting(), self.c, max(self.radius, 1)
        log, large = math.log(2 * self.capacity / self.epsilon), c >= _LARGE_C
        c_div = given.c_div or max(int(2 * c / (math.sqrt(5) * _BETA)), 1)
        c_mod = given.c_mod or c_div * math.ceil(8 * c / c_div)
        delta = given.delta or math.ceil(c / radius * log)
        if c_mod % c_div or not 2 <= c_mod // c_div <= _MOST_LEVELS or c_mod > 2 * MOST_BUCKETS:
            raise InvalidInputError(f"counting: `c_mod` must be 2 to {_MOST_LEVELS} times `c_div`")

        def threshold(size: int) -> int:
            # Rounding adds less than c_div to the gap of each counter that an update reached.
            return delta * self.radius + (c_div - 1) * min(size, delta * self.radius)

        def odds(size: int) -> float:
            updates = delta * self._far, delta * self.bits
            return counting_odds(size, c_mod, c_div, threshold(size), *updates)

        printed = math.ceil(_BETA * max(radius / c, log)) if large else None
        size = given.counters or printed or self._least(odds, _MOST_LEVELS)
        if not size:
            return None
        return Shape(COUNTING, self.bits, size, threshold(size), odds(size), c_mod, c_div, delta)
