"""The band of distances that an annulus query asks for."""

import math
from dataclasses import dataclass

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.metrics import Metric


@dataclass(frozen=True)
class Band:
    """Both bounds are inclusive. Hits may come from the band widened by the factor `c`."""

    min_distance: float = -math.inf
    max_distance: float = math.inf
    c: float = 1.0

    def __post_init__(self) -> None:
        if not self.min_distance <= self.max_distance:
            raise InvalidInputError(
                f"min_distance: expected at most max_distance ({self.max_distance}), "
                f"got {self.min_distance}"
            )
        if not 1 <= self.c < math.inf:
            raise InvalidInputError("c: expected 1 or more")

    def widened(self) -> tuple[float, float]:
        """A negative bound, which only `dot` has, moves outwards too."""
        low, high, c = float(self.min_distance), float(self.max_distance), self.c
        return min(low / c, low * c), max(high / c, high * c)

    def check(self, metric: Metric) -> None:
        """Refuse a band that shows a wrong idea of the metric."""
        for name in ("min_distance", "max_distance"):
            if metric != "dot" and -math.inf < getattr(self, name) < 0:
                raise InvalidInputError(
                    f"{name}: expected 0 or more, since {metric} distances are never negative"
                )
        if metric == "cosine" and self.min_distance > 2:
            raise InvalidInputError(
                "min_distance: expected at most 2, since a cosine distance is 1 − cosine"
            )
