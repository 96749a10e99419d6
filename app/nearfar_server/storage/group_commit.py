"""Group commit: writes that arrive during one commit share the next, and so share its sync."""

import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

Write = TypeVar("Write")
Result = TypeVar("Result")
Commit = Callable[[list[Write]], Sequence[Result | Exception]]
"""Gives each write's result or error. If it raises, all of its writes have failed."""


class GroupCommit(Generic[Write, Result]):
    def __init__(self) -> None:
        self._waiting: list[tuple[Write, Future[Result]]] = []
        self._is_committing, self._turn = False, threading.Condition()

    def submit(self, write: Write, commit: Commit[Write, Result]) -> Result:
        """Wait until some thread has committed the write. With none at work, this one does."""
        outcome: Future[Result] = Future()
        with self._turn:
            self._waiting.append((write, outcome))
            self._turn.wait_for(lambda: outcome.done() or not self._is_committing)
            if is_leader := not outcome.done():
                self._is_committing = True
        if is_leader:
            self._commit_waiting(commit)
        try:
            return outcome.result()
        except BaseException as error:
            # The error's frames refer back to it. That cycle would keep old data in memory.
            traceback.clear_frames(error.__traceback__)
            outcome = Future()
            raise

    def _commit_waiting(self, commit: Commit[Write, Result]) -> None:
        with self._turn:
            group, self._waiting = self._waiting, []
        try:
            _settle(group, commit([write for write, _ in group]))
        except BaseException as error:
            _settle(group, [error] * len(group))
        finally:
            group.clear()
            with self._turn:
                self._is_committing = False
                self._turn.notify_all()


def _settle(
    group: list[tuple[Write, Future[Result]]], results: Sequence[Result | BaseException]
) -> None:
    for (_, future), result in zip(group, results, strict=True):
        if isinstance(result, BaseException):
            future.set_exception(result)
        else:
            future.set_result(result)
