"""A real server stays within its memory budget, whatever its callers send."""

import re
import resource
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pytest

from nearfar import Client, OutOfSpaceError
from tests.effort import rounds
from tests.end_to_end import extreme_requests as extreme
from tests.processes import eventually, server, worker_pids

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")

BUDGET, PER_WORKER, CALLERS = 200 << 20, 50 << 20, 6
MOST_SECONDS = 400
"""Of CPU time for each process of the server, and of waiting for each reply."""


def size_in(pid, file, field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text())[1])


@contextmanager
def within_the_budget(folder, workers=1, **settings):
    """A server under caps on memory and time, which has to answer `/healthz` throughout.

    The system knows the peak of one process. Several share pages, so their sum is sampled.
    """
    settings |= {"NEARFAR_MEMORY_BUDGET": str(BUDGET), "NEARFAR_WORKERS": str(workers)}
    with (
        server(folder, NEARFAR_THREADS="2", **settings) as running,
        ThreadPoolExecutor(1) as thread,
    ):
        pids, has_ended = [running.process.pid, *worker_pids(running).values()], threading.Event()
        field = ("status", "VmHWM") if workers == 1 else ("smaps_rollup", "Pss")
        for pid in pids:
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # This resets the peak.
            cap = size_in(pid, "status", "VmData") + (3 << 30)  # Each thread's stack counts too.
            resource.prlimit(pid, resource.RLIMIT_DATA, (cap, cap))
            resource.prlimit(pid, resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))

        def resident():
            """Each is read twice, lest memory count double that moves from one to another."""
            first, second = ([size_in(pid, *field) for pid in pids] for _ in range(2))
            return sum(map(min, first, second))

        def watch():
            idle = peak = resident()
            with httpx.Client(base_url=running.url, timeout=5) as http:
                while not has_ended.wait(0.05):
                    assert http.get("/healthz").status_code == 200
                    peak = max(peak, resident())
            return (max(peak, resident()) - idle) / BUDGET

        watching = thread.submit(watch)
        try:
            yield running
        finally:
            has_ended.set()
        print(f"The peak was {watching.result():.2f} times the budget.")
        assert watching.result() <= 1.25 + (len(pids) - 1) * PER_WORKER / BUDGET
        assert "Traceback" not in running.log()
        eventually(lambda: "nearfar_memory_reserved_bytes 0.0" in metrics_of(running), 20)


def metrics_of(running):
    return httpx.get(f"{running.url}/metrics").text


def fill_up_to(share, client, running, name):
    """A built index with which all data takes this share of the budget. Also gives its size."""
    index, count, rng = client.create_index(name, 128), 0, np.random.default_rng(0)
    while True:
        sizes = re.findall(r"^nearfar_memory_bytes\S+ (\S+)", metrics_of(running), re.MULTILINE)
        if (lacking := int(share * BUDGET - sum(map(float, sizes)))) <= 0:
            return index, count
        more = lacking // 900 + 200
        index.upsert(range(count, count + more), rng.standard_normal((more, 128), np.float32))
        index.build().wait()
        count += more


@pytest.mark.random_rounds
@pytest.mark.parametrize(
    ("seed", "workers"), [(seed, 1 + seed % 2) for seed in range(rounds(2, 12))]
)
def test_a_random_mix_of_extreme_requests(tmp_path, seed, workers):
    rng = np.random.default_rng(seed)
    kinds = [*rng.permutation(extreme.KINDS), *rng.permutation(extreme.KINDS)]
    with within_the_budget(tmp_path, workers) as running, Client(running.url) as client:
        extreme.fill(client)
        fill_up_to([0.3, 0.3, 0.85, 0.85][seed % 4], client, running, "ballast")

        def send(number):
            request = kinds[number](np.random.default_rng([seed, number]))
            with httpx.Client(base_url=running.url, timeout=MOST_SECONDS) as http:
                return extreme.outcome_of(request, request.send(http))

        with ThreadPoolExecutor(CALLERS) as callers:
            outcomes = Counter(callers.map(send, range(len(kinds))))
        print(outcomes)
        assert outcomes["right"] >= len(kinds) // 3, outcomes
        assert outcomes["out_of_memory"] >= 3, outcomes
        assert client.index("shop").nearest(extreme.ROWS[7], k=1).ids == [7]


def test_small_requests_that_stand_for_gigabytes(tmp_path):
    wanted = {"ids": [100] * 2000, "k": 20, "where": {"n": {"lt": 20}}, "with_attributes": True}
    pages = {"queries": [{"like": [1]}] * 10_000, "defaults": {"offset": 9999, "k": 1}}
    ratings = "".join(f"{n % 1000},{n // 1000}\n" for n in range(10**6)).encode()
    cases = [
        ("sets/sets/search/batch", {"ids": ["large"] * 10_000}, "timed_out"),
        ("indexes/shop/nearest/batch", wanted, "out_of_memory"),
        ("indexes/shop/recommend/batch", pages, "timed_out"),
        ("sets/sets/items/get", {"ids": ["large"] * 5000}, "out_of_memory"),
        (extreme.IMPORT_ESSAYS, extreme.shared_string(30_000), "out_of_memory"),
        (extreme.IMPORT_RATINGS, b"user,item\n" + 12 * ratings, "out_of_memory"),
    ]
    with (
        within_the_budget(tmp_path, NEARFAR_QUERY_TIMEOUT="2s") as running,
        Client(running.url) as client,
        httpx.Client(base_url=running.url, timeout=MOST_SECONDS) as http,
    ):
        extreme.fill(client)
        for path, body, refusal in cases:
            request = extreme.Extreme(path, body, lambda reply: len(reply["results"]) == 10_000)
            assert extreme.outcome_of(request, request.send(http)) in (refusal, "right")


@pytest.mark.random_rounds
def test_an_index_at_90_percent_has_all_its_items_replaced_again_and_again(tmp_path):
    rng = np.random.default_rng(1)
    with within_the_budget(tmp_path) as running, Client(running.url, retries=0) as client:
        index, count = fill_up_to(0.9, client, running, "full")
        for turn in range(rounds(3, 10)):
            # In a random order, every segment has a few dead rows and none has many.
            ids = rng.permutation(count) if turn % 2 else np.arange(count)
            rows = rng.standard_normal((count, 128), np.float32)
            assert index.upsert(ids, rows) == count
            assert index.describe().memory_bytes <= BUDGET
            assert [result.ids for result in index.nearest_batch(rows[::5000], k=1)] == [
                [item] for item in ids[::5000]
            ]
        index.build().wait()
        assert 0.8 * BUDGET < index.describe().memory_bytes <= BUDGET
        with pytest.raises(OutOfSpaceError, match="delete items"):
            index.upsert(range(count, 2 * count), rows)
        assert index.describe().memory_bytes <= BUDGET
