"""Two query workers: their rate beside independent servers, and the memory of the second one."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import httpx

from benchmarks.harness import Row, duration, race
from benchmarks.load import as_json, send, writing
from benchmarks.server import Server, serving
from benchmarks.serving import (
    WRITING_SECONDS,
    Shop,
    complete_journey,
    in_turns,
    large_shops,
    updates,
    upserts,
)
from nearfar import Client

ROUNDS, WRITES = 5, 100


def summed_rate(
    servers: Sequence[Server], bodies: Sequence[dict], connections: int = 8, seconds: int = 3
) -> Callable[[], float]:
    """One wrk process for each entry, all at once."""

    def rate(server: Server) -> float:
        return send(f"{server.url}/v1/indexes/shop/nearest", bodies, connections, seconds).rate

    def measure() -> float:
        with ThreadPoolExecutor(len(servers)) as threads:
            return sum(threads.map(rate, servers))

    return measure


def rate_row(work: str, ours: float, peer: str, theirs: float, target: float | None) -> Row:
    return Row(
        work, f"{ours:,.0f} a second", f"{peer}, {theirs:,.0f} a second", ours / theirs, target
    )


def rates(shop: Shop, both: Server, first: Server, second: Server) -> Iterator[Row]:
    for kind, bodies in (("Plain", shop.plain), ("Full", shop.full)):
        setups = [both, both], [first, second], [first, first]
        ours, two, one = in_turns(*(summed_rate(each, bodies) for each in setups), rounds=ROUNDS)
        yield rate_row(f"{kind} requests, two workers", ours, "two independent servers", two, 0.8)
        yield rate_row(f"{kind} requests, two workers", ours, "one worker", one, None)


def rates_under_writes(shop: Shop, both: Server, alone: Server) -> Iterator[Row]:
    """On busy cores a write takes so long that one caller alone would not keep the pace."""

    def busy(server: Server, ending: str, bodies: Iterator[dict], rate: int) -> Callable[[], float]:
        def measure() -> float:
            with writing(f"{server.url}/v1/indexes/shop/{ending}", bodies, rate, callers=3):
                queries = summed_rate([server, server], shop.full, 2, WRITING_SECONDS)()
            time.sleep(1)  # A build that the writes have started is not to slow the other server.
            return queries

        return measure

    for what, ending, bodies, rate in [
        ("2,000 attributes a second are updated", "items/update", updates, 20),
        ("300 items a second are upserted", "items", upserts, 15),
    ]:
        measures = (busy(server, ending, bodies(shop), rate) for server in (both, alone))
        ours, one = in_turns(*measures, rounds=ROUNDS)
        yield rate_row(f"Full requests while {what}, two workers", ours, "one worker", one, None)


def write_time(shop: Shop, both: Server, alone: Server) -> Row:
    bodies = updates(shop)

    def write(server: Server) -> None:
        with httpx.Client(base_url=f"{server.url}/v1/indexes/shop") as http:
            for _ in range(WRITES):
                http.post("items/update", content=as_json(next(bodies))).raise_for_status()

    ours, one = (each / WRITES for each in race(lambda: write(both), lambda: write(alone)))
    work = "Updates of 100 attributes, one after another, two workers"
    return Row(work, duration(ours), f"one worker, {duration(one)}", one / ours, None)


def proportional_set_size(server: Server) -> int:
    """Of all of its processes. A page that several of them share counts once in the sum."""
    tasks = Path(f"/proc/{server.pid}/task").glob("*/children")
    pids = [server.pid, *(pid for task in tasks for pid in task.read_text().split())]
    reports = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(1024 * int(re.search(r"Pss:\s+(\d+)", report)[1]) for report in reports)


class Memory(NamedTuple):
    idle: int
    added: int
    """By an index, once it is built and searched."""
    index: int
    """Its `memory_bytes`."""


def memory_of(shop: Shop, workers: int) -> Memory:
    with serving(NEARFAR_WORKERS=str(workers)) as server, Client(server.url) as client:
        idle, index = proportional_set_size(server), shop.load(client, "shop", "euclidean")
        summed_rate([server, server], shop.plain)()
        return Memory(idle, proportional_set_size(server) - idle, index.describe().memory_bytes)


def memory(large: Shop) -> Iterator[Row]:
    for work, shop, target in [
        ("Memory that two workers add with 10⁶ × 128 items", replace(large, attributes=None), 0.15),
        ("The same with five attributes", large, None),
    ]:
        one, two = memory_of(shop, 1), memory_of(shop, 2)
        more, peer = two.added - one.added, f"the index, {mib(one.index)}"
        quality = f"{mib(two.added)} above idle, and {mib(one.added)} with one worker"
        yield Row(work, mib(more), peer, more / one.index, target, quality, at_most=True)
    work, peer = "Memory of an idle server with two workers", f"one worker, {mib(one.idle)}"
    yield Row(work, mib(two.idle), peer, two.idle / one.idle, None, at_most=True)


def mib(size: int) -> str:
    return f"{size / 2**20:,.0f} MiB"


def run() -> Iterator[Row]:
    shop = complete_journey()
    with (
        serving(NEARFAR_WORKERS="2", NEARFAR_THREADS="2") as both,
        serving(NEARFAR_THREADS="1") as first,
        serving(NEARFAR_THREADS="1") as second,
    ):
        for server in (both, first, second):
            with Client(server.url) as client:
                shop.load(client, "shop")
        yield from rates(shop, both, first, second)
        yield from rates_under_writes(shop, both, first)
        yield write_time(shop, both, first)
    yield from memory(next(large_shops(shop, 10**6)))
