"""Group commit: writes that arrive during one commit share the next, and so share its sync."""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Write = TypeVar("Write")


@dataclass
class _Group(Generic[Write]):
    writes: list[Write] = field(default_factory=list)
    has_ended: bool = False
    error: BaseException | None = None


class GroupCommit(Generic[Write]):
    def __init__(self) -> None:
        self._waiting: _Group[Write] = _Group()
        self._is_committing, self._turn = False, threading.Condition()

    def submit(self, write: Write, commit: Callable[[list[Write]], None]) -> None:
        """Wait until some thread has committed the write. With none at work, this one does.

        If the commit raises, all of its writes have failed.
        """
        with self._turn:
            (group := self._waiting).writes.append(write)
            while self._is_committing and not group.has_ended:
                self._turn.wait()
            if is_leader := not group.has_ended:
                self._is_committing, self._waiting = True, _Group()
        if is_leader:
            self._commit(group, commit)
        try:
            if group.error:
                traceback.clear_frames(group.error.__traceback__)
                raise group.error
        finally:
            del group  # The error's frames refer back to it. That cycle would keep old data.

    def _commit(self, group: _Group[Write], commit: Callable[[list[Write]], None]) -> None:
        try:
            commit(group.writes)
        except BaseException as error:
            group.error = error
        with self._turn:
            group.has_ended, self._is_committing = True, False
            self._turn.notify_all()
