"""Choosing among the ways to read a file. One is taken only if it is clearly right."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Generic, TypeVar

from nearfar_server.errors import InvalidError

Value = TypeVar("Value", covariant=True)

_MOST_SHOWN = 6


class Evidence(IntEnum):
    """What speaks for a reading, from the weakest to the strongest."""

    POSSIBLE = 0
    """It could be meant. It is offered in a refusal, but never taken."""
    CONTENT = 1
    """The values look like it."""
    NAME = 2
    """A name says so."""
    DECLARED = 3
    """The file or the resource leaves no doubt."""


@dataclass(frozen=True)
class Reading(Generic[Value]):
    value: Value
    option: str
    """What picks it, such as `id_column=asin`. Several options are separated by `&`."""
    evidence: Evidence
    meaning: str = ""
    """Follows the option in a refusal, as in "to number the rows"."""
    signs: set[str] = field(default_factory=set)
    """Further points in its favour, which count between readings with equal evidence."""

    def beats(self, other: "Reading[object]") -> bool:
        """Signs are never weighed against each other: the winner has all that the other has."""
        if self.evidence == other.evidence:
            return self.signs > other.signs
        return self.evidence > other.evidence

    def advice(self) -> str:
        return f"`{self.option}` {self.meaning}".rstrip()


def signs(**holds: object) -> set[str]:
    return {name for name, is_true in holds.items() if is_true}


def choose(doubt: str, readings: Sequence[Reading[Value]]) -> Value:
    """The reading that beats all others. If none does, the refusal starts with `doubt`."""
    best, *others = _ranked(readings)
    if best.evidence > Evidence.POSSIBLE and all(map(best.beats, others)):
        return best.value
    raise refusal(doubt, readings)


def refusal(doubt: str, readings: Sequence[Reading[Value]]) -> "UnclearError":
    advice = ", or ".join(reading.advice() for reading in _ranked(readings)[:_MOST_SHOWN])
    hidden = len(readings) - _MOST_SHOWN
    return UnclearError(f"{doubt}; pass {advice}" + f", or one of {hidden} more" * (hidden > 0))


def _ranked(readings: Sequence[Reading[Value]]) -> list[Reading[Value]]:
    return sorted(readings, key=lambda one: (one.evidence, len(one.signs)), reverse=True)


class UnclearError(InvalidError):
    """The file can be read in several ways."""
