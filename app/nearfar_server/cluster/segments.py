"""Segments in the workers' memory: keeping each on some worker, and asking them all."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakSet, finalize

from nearfar_engine import Pool, Segment
from nearfar_engine.arrays import Array, Mask
from nearfar_engine.searching import SegmentView
from nearfar_server.cluster import work as on_worker
from nearfar_server.cluster.connection import TICK, Connection
from nearfar_server.cluster.work import Parcel, packed_mask
from nearfar_server.errors import ClusterError, logger

Result = TypeVar("Result")

_SHARE_OF_MEMORY = 0.5
"""Of a worker's limit, for segments. Dask starts to move data to disk at 0.6."""
_BRIEFLY = 3.0
_QUERIES_AT_ONCE = 32
_AHEAD_OF_JOINS = 10


class Copy(NamedTuple):
    worker: str
    future: Any


class RemoteSegment:
    """`segment` is mapped from the data folder. Its copy on a worker lives as long as this does."""

    def __init__(self, segment: Segment, is_new: bool, forget: list[Callable[[], None]]) -> None:
        self.segment, self._forget = segment, forget
        self.is_new = is_new
        """Just built, and so still in the page cache. The server searches it until it is sent."""
        self.copy: Copy | None = None

    def hand_over(self, copy: Copy) -> None:
        self.copy, self.is_new = copy, False
        for forget in self._forget:
            forget()


class Placement:
    def __init__(self, connection: Connection) -> None:
        self.connection, self.pool = connection, Pool(2, _QUERIES_AT_ONCE)
        """Queries wait for workers here, and so hold up no others."""
        self._segments, self._lock = WeakSet[RemoteSegment](), threading.Lock()
        self._lacks_room, self._masks = False, dict[int, Array]()
        threading.Thread(target=self._keep, name="nearfar-placement", daemon=True).start()

    def close(self) -> None:
        self.connection.close()
        self.pool.shutdown(wait=False)

    def add(self, remote: RemoteSegment) -> None:
        with self._lock:
            self._segments.add(remote)

    def reachable(self, remote: RemoteSegment) -> Copy | None:
        copy = remote.copy
        is_held = copy and copy.future.status == "finished"
        return copy if copy and is_held and self.connection.is_fit(copy.worker) else None

    def ask(
        self,
        work: Callable[[Sequence[SegmentView]], Result],
        parts: Sequence[SegmentView],
        remotes: Sequence[RemoteSegment | None],
    ) -> list[Result]:
        """`work` on groups that together are all of the parts; or else a `ClusterError`."""
        deadline = None
        while True:
            try:
                with self.connection.losses():
                    return self._ask(work, parts, remotes)
            except ClusterError:
                if time.monotonic() > (deadline := deadline or time.monotonic() + _BRIEFLY):
                    raise ClusterError(f"a segment cannot be reached: {self._why()}") from None
                time.sleep(TICK / 5)

    def _ask(
        self,
        work: Callable[[Sequence[SegmentView]], Result],
        parts: Sequence[SegmentView],
        remotes: Sequence[RemoteSegment | None],
    ) -> list[Result]:
        here, away = [], defaultdict[str, list[tuple[SegmentView, Copy]]](list)
        for part, remote in zip(parts, remotes, strict=True):
            if remote is None or remote.is_new:
                here.append(part)
            elif copy := self.reachable(remote):
                away[copy.worker].append((part, copy))
            else:
                raise ClusterError
        tasks, fit = [], self.connection.fit()
        for worker, held in away.items():
            threads = min(fit[worker].threads if worker in fit else 1, len(held))
            tasks += [
                (worker, self._submit(work, worker, held[n::threads])) for n in range(threads)
            ]
        fetches = [(self.connection.start(task.result), [worker]) for worker, task in tasks]
        return [work(here), *(self.connection.finish(*fetch).value for fetch in fetches)]

    def _submit(self, work: Any, worker: str, held: list[tuple[SegmentView, Copy]]) -> Any:
        masks = [(self._packed(part.allowed), part.offset, part.boosts) for part, _ in held]
        return self.connection.client.submit(
            on_worker.run,
            Parcel(partial(on_worker.visit, work, masks)),
            *(copy.future for _, copy in held),
            workers=[worker],
            priority=_AHEAD_OF_JOINS,
            pure=False,
        )

    def _packed(self, mask: Mask | None) -> Array | None:
        """Masks never change, so each is packed once. Many queries share a segment's live mask."""
        if mask is None:
            return None
        if id(mask) not in self._masks:
            self._masks[id(mask)] = packed_mask(mask)
            finalize(mask, self._masks.pop, id(mask), None)
        return self._masks[id(mask)]

    def _why(self) -> str:
        lack = "no worker has room for it; add workers or memory"
        busy = "it is being loaded on a worker; try again shortly"
        return self.connection.trouble() or (lack if self._lacks_room else busy)

    def _keep(self) -> None:
        while not self.connection.closed.wait(TICK):
            try:
                self._place_all()
            except Exception as error:
                logger.warning("Segments could not be placed on workers: %s", error)

    def _send(self, remote: RemoteSegment, worker: str) -> bool:
        try:
            with self.connection.losses():
                remote.hand_over(Copy(worker, self.connection.send(remote.segment, [worker])))
        except ClusterError as error:
            logger.warning("A segment could not be sent to %s: %s", worker, error)
            return False
        return True

    def _place_all(self) -> None:
        with self._lock:
            remotes = sorted(self._segments, key=lambda one: -one.segment.memory_bytes)
        used, lacks_room = Counter[str](), False
        for remote in remotes:
            if copy := self.reachable(remote):
                used[copy.worker] += remote.segment.memory_bytes
        for remote in (one for one in remotes if not self.reachable(one)):
            size, fit = remote.segment.memory_bytes, self.connection.fit()
            roomy = [
                name for name in fit if used[name] + size <= _SHARE_OF_MEMORY * fit[name].memory
            ]
            lacks_room |= bool(fit) and not roomy
            for worker in sorted(roomy, key=lambda name: used[name] / fit[name].threads):
                if self._send(remote, worker):
                    used[worker] += size
                    break
        if lacks_room and not self._lacks_room:
            logger.warning("The workers have no room for some segments; add workers or memory")
        self._lacks_room = lacks_room
