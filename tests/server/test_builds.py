import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from nearfar import Client, InvalidRequestError, JobError, WaitTimeoutError
from nearfar_engine import MemoryBudgetError, Ordering, Segment
from nearfar_server.catalog.collection import upkeep
from nearfar_server.storage import Store
from tests.processes import eventually, local

ROWS = np.random.default_rng(0).standard_normal((3000, 8)).astype(np.float32)


@pytest.fixture
def paused(monkeypatch):
    """Holds each build of ROWS half done, until `resume` is set."""
    entered, resume, build = threading.Event(), threading.Event(), Segment.build

    def held(segment, *methods, seed, task):
        if np.array_equal(segment.vectors[0], ROWS[0]):
            task.advance(0.5)
            entered.set()
            while not resume.wait(0.01):
                task.check()
        return build(segment, *methods, seed=seed, task=task)

    monkeypatch.setattr(Segment, "build", held)
    yield entered, resume
    resume.set()


def test_reads_and_writes_go_on_during_a_build(client, name, paused):
    index, (entered, resume) = client.create_index(name, 8), paused
    index.upsert(range(900), ROWS[:900])
    job = index.build()
    assert entered.wait(60)
    with ThreadPoolExecutor(2) as threads:
        answers = threads.map(lambda row: index.nearest(ROWS[row], k=1).ids, [3, 4])
        assert list(answers) == [[3], [4]]
    index.delete([3])
    index.upsert([4, "new"], ROWS[[1000, 4]])
    with pytest.raises(WaitTimeoutError):
        job.wait(0.05)
    assert (job.state, 0 < job.progress < 1) == ("running", True)
    resume.set()
    assert job.wait().result["count"] == 900
    assert index.get([3]).missing == [3]
    assert [result.ids for result in index.nearest_batch(ROWS[[4, 1000]], k=1)] == [["new"], [4]]


def test_events_are_folded_during_a_build(client, name, paused):
    index, sets = client.create_index(name, 8), client.create_sets(f"{name}-sets", max_tokens=10)
    index.upsert(range(900), ROWS[:900])
    index.build()
    assert paused[0].wait(60)
    sets.add(1, range(20_000))
    eventually(lambda: sets.describe().memory_bytes < 10_000)


def test_a_cancelled_build_leaves_the_index_as_it_was(client, name, paused):
    index = client.create_index(name, 8)
    index.upsert(range(900), ROWS[:900])
    running, queued = index.build({"ball": {}}), index.build()
    assert paused[0].wait(60)
    assert queued.cancel().state == running.cancel().state == "cancelled"
    with pytest.raises(JobError, match="cancelled"):
        running.wait()
    assert (index.describe().methods, index.describe().count) == ({}, 900)


def test_the_tail_is_sealed_and_waste_is_given_back_unasked(client, name):
    index = client.create_index(name, 8, methods={"ordering": {}})
    index.upsert(range(3000), ROWS, batch_size=700)
    eventually(lambda: index.describe().unbuilt == 0)
    # A query worker loads what was built in the background a moment after the owner has it.
    eventually(lambda: index.furthest(ROWS[0], method="ordering").examined == 100, 10)
    before = index.describe().memory_bytes
    index.delete(range(2000))
    eventually(lambda: index.describe().memory_bytes < before / 2)


def test_an_idle_tail_is_sealed_so_that_a_restart_replays_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(upkeep, "_LEAST_IDLE", 0.2)
    monkeypatch.setattr(upkeep, "_MOST_IDLE", 1)
    with local(tmp_path) as url, Client(url) as client:
        index, sets = client.create_index("a", 8), client.create_sets("b")
        index.upsert(range(20), ROWS[:20], batch_size=1)
        sets.add(range(20), "tea")
        eventually(lambda: index.describe().unbuilt == sets.describe().unbuilt == 0)
    with closing(Store(tmp_path)) as store:
        labels = [label for record in store.records() for label in store.labels(record.id)]
    assert {label.split("/")[0] for label in labels} == {"part"}


def test_segments_stay_few(client, name):
    index = client.create_index(name, 8)
    for start in range(0, 3000, 100):
        index.upsert(range(start, start + 100), ROWS[start : start + 100])
        assert index.build().wait().result["segments"] <= 4


def test_methods_are_added_changed_and_removed(client, name):
    index = client.create_index(name, 8)
    index.upsert(range(900), ROWS[:900])
    for candidates in (20, 30):
        index.build({"ordering": {"candidates": candidates}, "ball": {}}).wait()
        assert index.furthest(ROWS[0], method="ordering").examined == candidates
    assert client.create_index(name, 8).describe().count == 900
    index.build({"ordering": None}).wait()
    assert list(index.describe().methods) == ["ball"]
    with pytest.raises(InvalidRequestError, match="not built"):
        index.furthest(ROWS[0], method="ordering")


def test_a_method_too_large_for_memory_fails_and_blocks_nothing(client, name):
    huge = {"projections": {"projections": 2**31 - 1}}
    index = client.create_index(name, 8)
    index.upsert(range(900), ROWS[:900])
    with pytest.raises(JobError, match="lower `projections`") as failure:
        index.build(huge).wait()
    assert (failure.value.status, index.describe().methods) == (507, {})

    index = client.create_index(f"{name}-unasked", 8, methods=huge)
    index.upsert(range(3000), ROWS)
    eventually(lambda: index.describe().build_error)
    assert index.describe().segments == 1
    assert index.furthest(ROWS[0], method="projections").exact
    index.build({"projections": None}).wait()
    assert (index.describe().build_error, index.describe().unbuilt) == (None, 0)


def test_job_routes(http, client, name):
    client.create_index(name, 8)
    assert http.post(f"/v1/indexes/{name}/build").status_code == 202
    reply = http.post(f"/v1/indexes/{name}/build?wait=60")
    job, path = reply.json(), reply.headers["location"]
    assert (reply.status_code, job["state"], job["progress"]) == (200, "done", 1)
    assert job == http.get(path).json() == http.get("/v1/jobs").json()["jobs"][0]
    assert (http.delete(path).status_code, http.get(path).status_code) == (200, 404)


def test_a_default_build_keeps_to_the_budget(tmp_path):
    rows = np.random.default_rng(0).standard_normal((4000, 128)).astype(np.float32)
    budget = int(1.1 * rows.nbytes)
    with local(tmp_path, memory_budget=budget) as url, Client(url) as client:
        index = client.create_index("a", 128)
        index.upsert(range(4000), rows)
        with pytest.raises(JobError, match="memory budget") as failure:
            index.build().wait()
        assert (failure.value.status, index.describe().memory_bytes <= budget) == (507, True)
        assert index.nearest(rows[5], k=1).ids == [5]


def test_a_start_says_that_the_data_exceeds_the_budget(tmp_path, caplog):
    with local(tmp_path) as url, Client(url) as client:
        client.create_index("a", 8).upsert(range(900), ROWS[:900])
    assert "exceeds the memory budget" not in caplog.text
    with local(tmp_path, memory_budget=1000):
        assert "exceeds the memory budget" in caplog.text


def test_a_merge_past_the_budget_loses_no_built_method(tmp_path, monkeypatch):
    with local(tmp_path) as url, Client(url) as client:
        index = client.create_index("a", 8, methods={"ordering": {}})
        index.upsert(range(900), ROWS[:900])
        index.build().wait()
        index.upsert(range(900, 1800), ROWS[900:1800])

        def refuse(*_arguments):
            raise MemoryBudgetError("no room")

        monkeypatch.setattr(Ordering, "build", refuse)
        with pytest.raises(JobError, match="no room"):
            index.build().wait()
        assert (index.describe().count, index.describe().unbuilt) == (1800, 900)
        assert not index.furthest(ROWS[0], method="ordering").exact


def test_a_failed_change_of_methods_keeps_the_one_that_it_would_have_removed(client, name):
    index = client.create_index(name, 8, methods={"ordering": {}})
    index.upsert(range(900), ROWS[:900])
    index.build().wait()
    index.upsert(range(900, 1500), ROWS[900:1500])
    with pytest.raises(JobError):
        index.build({"ordering": None, "projections": {"projections": 2**31 - 1}}).wait()
    assert index.describe().unbuilt <= 600
