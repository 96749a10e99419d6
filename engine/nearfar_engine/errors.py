"""What the engine raises."""


class EngineError(Exception):
    """The root of the engine's errors."""


class InvalidInputError(EngineError, ValueError):
    """An argument cannot be used; the message names it and says how to fix it."""


class MemoryBudgetError(EngineError):
    """A structure would not fit in the memory budget, so it was never allocated."""


class TooManyPairsError(EngineError):
    """A join found more pairs than it was allowed to list."""


class CancelledError(EngineError):
    """The task was cancelled between two slices of its work."""
