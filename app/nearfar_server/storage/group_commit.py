"""Group commit: writes that arrive during one commit share the next, and so share its sync."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

Write = TypeVar("Write")
Result = TypeVar("Result")


class GroupCommit(Generic[Write, Result]):
    def __init__(self) -> None:
        self._waiting: list[tuple[Write, Future[Result]]] = []
        self._is_committing, self._turn = False, threading.Condition()

    def submit(
        self, write: Write, commit: Callable[[list[Write]], Sequence[Result | Exception]]
    ) -> Result:
        """Wait until some thread has committed the write. With none at work, this one does.

        `commit` gives each write's result or error. If it raises, all of its writes have failed.
        """
        outcome = Future[Result]()
        with self._turn:
            self._waiting.append((write, outcome))
            self._turn.wait_for(lambda: outcome.done() or not self._is_committing)
            if outcome.done():
                return outcome.result()
            group, self._waiting, self._is_committing = self._waiting, [], True
        results: Sequence[Result | BaseException]
        try:
            results = commit([write for write, _ in group])
        except BaseException as error:
            results = [error] * len(group)
        with self._turn:
            for (_, future), result in zip(group, results, strict=True):
                if isinstance(result, BaseException):
                    future.set_exception(result)
                else:
                    future.set_result(result)
            self._is_committing = False
            self._turn.notify_all()
        return outcome.result()
