"""What the engine raises."""


class EngineError(Exception):
    """The root of the engine's errors."""


class InvalidInputError(EngineError, ValueError):
    """An argument cannot be used; the message names it and says how to fix it."""


class MemoryBudgetError(EngineError):
    """A structure would not fit in the memory budget, so it was never allocated."""

    @classmethod
    def of(cls, size: float, room: float, what: str, advice: str) -> "MemoryBudgetError":
        wanted, left = -(-size // 2**20), max(room, 0) // 2**20  # Rounded so that they differ.
        return cls(
            f"{what} would take about {wanted:,.0f} MiB or more, but the memory budget leaves "
            f"{left:,.0f} MiB; {advice}"
        )


class TooManyPairsError(EngineError):
    """A join found more pairs than it was allowed to list."""


class CancelledError(EngineError):
    """The task was cancelled between two slices of its work."""
