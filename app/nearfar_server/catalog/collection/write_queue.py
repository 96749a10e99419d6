"""Writes that arrive while others are being committed wait here, and are then taken together."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, Generic, TypeVar

from nearfar_server.errors import as_problem, forget_frames

Write = TypeVar("Write")
Commit = Callable[[list[Write]], Sequence[Any]]
"""Gives each write's reply or error. If it raises, all of its writes have failed."""

_LONGEST_WAIT = 0.002
"""Seconds for which a commit may wait for the callers of the one before it."""


class WriteQueue(Generic[Write]):
    """A waiting write takes no thread, so the event loop can hand one over and go on.

    A commit costs much the same for one write as for many. So where several callers are at work,
    the next commit waits briefly until they are all back. A lone caller never waits.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[Write, Future[Any]]] = []
        self._is_committing, self._arrival = False, threading.Condition(threading.Lock())
        self._expected = 0

    def submit(self, write: Write, commit: Commit[Write], threads: Executor) -> Future[Any]:
        reply: Future[Any] = Future()
        reply.set_running_or_notify_cancel()  # It is carried out even if its caller leaves.
        with self._arrival:
            if not self._is_committing:
                threads.submit(self._commit_all, commit)
                self._is_committing = True
            self._waiting.append((write, reply))
            if len(self._waiting) == self._expected:
                self._arrival.notify()
        return reply

    def _commit_all(self, commit: Commit[Write]) -> None:
        callers = 1
        while group := self._take(callers):
            outcomes = _outcomes(commit, group)
            callers = len(group) + len(self._waiting)
            _settle([reply for _, reply in group], outcomes)

    def _take(self, callers: int) -> list[tuple[Write, Future[Any]]]:
        with self._arrival:
            if callers > len(self._waiting):
                self._expected = callers
                self._arrival.wait(_LONGEST_WAIT)
            group, self._waiting = self._waiting, []
            self._is_committing = bool(group)
        return group


def _outcomes(commit: Commit[Write], group: list[tuple[Write, Future[Any]]]) -> Sequence[Any]:
    try:
        return commit([write for write, _ in group])
    except BaseException as error:
        if len(group) == 1 or not isinstance(error, Exception):
            return [error] * len(group)
        # Each gets an error of its own, since raising one adds the caller's frames to it.
        problem = as_problem(error)
        forget_frames(error)
        return [Exception.__new__(type(problem), *problem.args) for _ in group]


def _settle(replies: list[Future[Any]], outcomes: Sequence[Any]) -> None:
    for reply, outcome in zip(replies, outcomes, strict=True):
        if isinstance(outcome, BaseException):
            forget_frames(outcome)
            reply.set_exception(outcome)
        else:
            reply.set_result(outcome)
