"""What a join is asked for."""

from dataclasses import dataclass
from typing import Literal, get_args

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.sets.measures import Measure, Rule, rule_of

JoinMethod = Literal["auto", "allpairs", "cpsjoin", "minhash"]


@dataclass(frozen=True)
class Join:
    """All pairs with a similarity from `threshold` to `max_similarity`."""

    threshold: float
    measure: Measure = "jaccard"
    max_similarity: float = 1.0
    recall: float = 1.0
    method: JoinMethod = "auto"
    output: Literal["pairs", "groups"] = "pairs"
    max_pairs: int = 50_000_000
    seed: int = 0

    def __post_init__(self) -> None:
        self.rule()
        if not 0 < self.recall <= 1:
            raise InvalidInputError("recall: expected a number in (0, 1]")
        if self.method not in get_args(JoinMethod):
            raise InvalidInputError(f"method: expected one of {', '.join(get_args(JoinMethod))}")
        if self.method in ("cpsjoin", "minhash") and self.recall == 1:
            raise InvalidInputError(
                f"recall: `{self.method}` is approximate; give a `recall` below 1, such as 0.9"
            )

    def rule(self) -> Rule:
        return rule_of(self.measure, self.threshold, self.max_similarity)
