"""What a join is asked for."""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Literal, get_args

from nearfar_engine.errors import InvalidInputError, TooManyPairsError
from nearfar_engine.scoring.metrics import METRICS, Metric
from nearfar_engine.scoring.query import Query
from nearfar_engine.sets.measures import Measure, Rule, rule_of
from nearfar_engine.sources.methods import METHODS, check_method

_NAMED_METHODS = [name for name, method in METHODS.items() if method.can_answer(Query("nearest"))]

if TYPE_CHECKING:
    JoinMethod = str
else:
    JoinMethod = Literal["auto", "allpairs", "cpsjoin", "minhash", *_NAMED_METHODS]


@dataclass(frozen=True)
class Join:
    """The pairs with a similarity from `threshold` to `max_similarity`: all of them, or with `k`
    the best k of each left item."""

    threshold: float | None = None
    measure: Measure = "jaccard"
    max_similarity: float = 1.0
    recall: float = 1.0
    method: JoinMethod = "auto"
    output: Literal["pairs", "groups"] = "pairs"
    max_pairs: int = 50_000_000
    seed: int = 0
    k: int | None = None
    metric: Metric | None = None
    """For vectors with `k`, in place of `measure`. Pairs then have distances."""
    candidates: int | None = None
    """As in a `Query`, for a named method of vector search, such as `graph`."""

    def __post_init__(self) -> None:
        self.rule()
        if self.k is None and self.threshold is None:
            raise InvalidInputError("give `threshold`, `k` or both")
        if self.k is not None and not (isinstance(self.k, Integral) and self.k >= 1):
            raise InvalidInputError("k: expected a whole number of 1 or more")
        if not 0 < self.recall <= 1:
            raise InvalidInputError("recall: expected a number above 0 and at most 1")
        self._check_method()
        if self.metric is not None:
            self._check_metric()

    def _check_method(self) -> None:
        if self.method not in get_args(JoinMethod):
            raise InvalidInputError(f"method: expected one of {', '.join(get_args(JoinMethod))}")
        if self.has_named_method:
            if self.k is None:
                raise InvalidInputError(
                    f"method: `{self.method}` finds the best k pairs of each item; give `k` too"
                )
            query = Query("nearest", self.k, self.method, self.recall, self.candidates)
            check_method(self.method, self.metric or "cosine", query)
        elif self.candidates is not None:
            raise InvalidInputError(
                f"candidates: only the method {' or '.join(_NAMED_METHODS)} takes this"
            )
        if self.method in ("cpsjoin", "minhash") and self.is_directed:
            cause = "`k`" if self.k else "`containment`"
            raise InvalidInputError(f"method: `{self.method}` cannot join with {cause}; use `auto`")
        if self.method in ("cpsjoin", "minhash") and self.recall == 1:
            raise InvalidInputError(
                f"recall: `{self.method}` is approximate; give a `recall` below 1, such as 0.9"
            )

    def _check_metric(self) -> None:
        if self.metric not in METRICS:
            raise InvalidInputError(f"metric: expected one of {', '.join(METRICS)}")
        if self.k is None:
            raise InvalidInputError(
                "metric: a join by a metric finds the best k pairs of each item; give `k` too"
            )
        if self.metric != "cosine" and (self.threshold is not None or self.max_similarity < 1):
            raise InvalidInputError(
                f"{'max_similarity' if self.threshold is None else 'threshold'}: "
                f"`{self.metric}` gives distances, not similarities; leave this out, "
                'or join with "measure": "cosine"'
            )

    @property
    def has_named_method(self) -> bool:
        """Whether `method` is one of vector search, such as `graph`."""
        return self.method in _NAMED_METHODS

    def check_for_sets(self) -> None:
        if self.metric:
            raise InvalidInputError(
                "metric: only vectors have a metric; for sets, give a `measure`"
            )
        if self.has_named_method:
            raise InvalidInputError(f"method: `{self.method}` joins vectors, not sets; use `auto`")

    @property
    def is_directed(self) -> bool:
        """Whether a self-join can have both (x, y) and (y, x)."""
        return self.k is not None or self.measure == "containment"

    def rule(self) -> Rule:
        return rule_of(self.measure, self.threshold, self.max_similarity)

    def check_size(self, lefts: int, rights: int, on_both: int) -> None:
        """Refuse a top-k join of so many items if it could have more than `max_pairs` pairs."""
        k = int(self.k or 0)
        most = lefts * min(k, rights) - on_both * (k >= rights)  # No item pairs with itself.
        if k and most > self.max_pairs:
            raise TooManyPairsError(
                f"the best {k:,} pairs for each of {lefts:,} items may total {most:,}, which is "
                f"more than `max_pairs` ({self.max_pairs:,}); lower `k`, join fewer items, or "
                "raise `max_pairs`"
            )
