"""A server beside a real Dask scheduler and workers, against the same work on one machine."""

import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import pairwise, product

import dask
import numpy as np
import pytest

from benchmarks.dask_processes import cluster
from nearfar import BusyError, Client, JobError
from nearfar_engine import Join, join_vectors
from nearfar_engine.joins.vectors import join as dense
from nearfar_engine.task import Step, Task
from nearfar_server.cluster import connection, executor, segments
from nearfar_server.errors import StartError
from tests import brute, brute_joins, brute_sets
from tests.processes import eventually, local

RNG = np.random.default_rng(0)
VECTORS = RNG.integers(-3, 4, (12_000, 16)).astype(np.float32)
SETS = [RNG.choice(600, RNG.integers(8, 30), replace=False).tolist() for _ in range(1500)]
SETS += [[*one[RNG.integers(4) :], 600 + row % 7] for row, one in enumerate(SETS * 2)]
BAND = {"min_distance": 8, "max_distance": 11}
QUERIES = [
    ("furthest", {}),
    ("nearest", {"k": 50, "where": {"shop": 1}}),
    ("nearest", {"exclude": list(range(0, 9000, 90)), "with_attributes": True}),
    ("nearest", {"only": list(range(0, 12_000, 11))}),
    ("furthest", {"method": "ordering"}),
    ("nearest", {"method": "graph", "where": {"shop": {"in": [0, 1]}}}),
    ("annulus", BAND),
    ("annulus", BAND | {"order": "diverse"}),
]

RECOMMENDATIONS = [
    {"exclude": list(range(0, 9000, 90)), "offset": 3},
    {"combine": "any", "method": "graph", "caps": {"shop": 4}},
    {"combine": "any", "where": {"shop": 1}, "boost": {"shop": 0.5}},
    {"combine": "any", "order": "furthest", "only": list(range(0, 12_000, 11))},
    {"avoid": {"ids": [0, 11_999], "within": 11}, "unlike": [5], "spacing": 10},
    {"caps": {"shop": 3}, "boost": {"shop": 100}, "diversity": 0.5, "with_attributes": True},
]


def load(client, name, placement):
    """Two segments, deleted rows, and a fresh tail."""
    index = client.create_index(
        name, 16, methods={"ordering": {}, "graph": {}}, placement=placement
    )
    for start, stop in pairwise([0, 9500, 11_900, 12_000]):
        index.build().wait()
        shops = [{"shop": row % 3} for row in range(start, stop)]
        index.upsert(range(start, stop), VECTORS[start:stop], shops)
    index.delete(range(100, 200))
    index.update(range(0, 12_000, 7), set={"shop": 1})
    index.update([299], vectors=VECTORS[:1])
    index.update(range(200, 250), set={"gone": True})
    index.delete(where={"gone": True})
    eventually(lambda: not index.describe().unplaced)
    return index


def answers(index):
    results = [
        getattr(index, f"{route}_batch")(ids=[0, 10_000, 11_999], **options)
        for route, options in QUERIES
    ]
    return [(one.hits, one.exact, one.ratio_bound) for batch in results for one in batch]


def recommendations(index):
    queries = [{"like": [0, 10_000, 11_999]} | options for options in RECOMMENDATIONS]
    results = [*(index.recommend(**query) for query in queries), *index.recommend_batch(queries)]
    return [(one.hits, one.exact) for one in results]


@pytest.fixture(scope="module")
def alone(client):
    client.create_sets("cluster-sets").upsert(range(len(SETS)), SETS)
    client.create_sets("cluster-some").upsert(range(900), SETS[:900])
    return load(client, "cluster-twin", "server")


@pytest.fixture(scope="module")
def processes():
    with cluster(2) as started:
        yield started


@pytest.fixture(scope="module")
def spread(processes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with local(folder, cluster=processes.address) as url, Client(url, retries=0) as client:
        load(client, "cluster-twin", "cluster")
        client.create_sets("cluster-sets").upsert(range(len(SETS)), SETS)
        client.create_sets("cluster-some").upsert(range(900), SETS[:900])
    # All that follows runs on data that has come back from disk.
    with local(folder, cluster=processes.address) as url, Client(url, retries=0) as client:
        eventually(lambda: not client.index("cluster-twin").describe().unplaced)
        yield client


def test_queries_equal_those_of_one_machine(alone, spread):
    index = spread.index(alone.name)
    facts = index.describe()
    assert facts.segments == 2
    assert facts.cluster_bytes > 11_900 * 16 * 4 > facts.memory_bytes
    assert answers(index) == answers(alone)
    assert index.profile(id=5) == alone.profile(id=5)
    assert index.evaluate(ids=[5, 6], recall=0.9).recall == 1
    assert (index.get([7, 11_950]).vectors == VECTORS[[7, 11_950]]).all()
    hits = index.annulus(id=5, order="any", k=40, **BAND).distances
    assert len(hits) == 40
    assert 8 <= min(hits) <= max(hits) <= 11


def test_recommendations_equal_those_of_one_machine(alone, spread):
    expected = recommendations(alone)
    assert all(hits for hits, _ in expected)
    assert recommendations(spread.index("cluster-twin")) == expected


def test_listings_counts_and_exports_equal_those_of_one_machine(alone, spread, tmp_path):
    def contents(index):
        listing = index.list_items({"shop": 1}, with_vectors=True)
        exported = index.export(tmp_path / "items.ndjson").read_bytes()
        return listing.ids, listing.vectors.tobytes(), index.count_by("shop"), exported

    assert contents(spread.index(alone.name)) == contents(alone)


def test_the_mask_of_live_rows_is_packed_once(alone, spread, monkeypatch):
    index, packed, pack = spread.index(alone.name), [], segments.packed_mask
    monkeypatch.setattr(segments, "packed_mask", lambda mask: packed.append(1) or pack(mask))
    for deleted in (300, 301):
        for either in (index, alone):
            either.delete([deleted])
        assert [index.nearest(VECTORS[deleted]).hits for _ in range(3)] == [
            alone.nearest(VECTORS[deleted]).hits
        ] * 3
    assert len(packed) == 2


def test_merges_and_new_methods_reach_the_workers(spread):
    index = spread.create_index("growing", 16, placement="cluster")
    assert index.furthest(VECTORS[0]).hits == []
    for stop, methods in ((6000, None), (12_000, None), (12_000, {"extremes": {}})):
        index.upsert(range(stop - 6000, stop), VECTORS[stop - 6000 : stop])
        index.build(methods).wait()
        furthest = np.linalg.norm(VECTORS[:stop] - VECTORS[0], axis=1).argmax()
        assert index.furthest(id=0).ids[0] == furthest
        eventually(lambda: not index.describe().unplaced)
        assert index.furthest(id=0).ids[0] == furthest
    assert not index.furthest(id=0, method="extremes").exact
    index.drop()


@pytest.mark.parametrize("room", [0.15, 0.001], ids=["whole", "in blocks"])
def test_joins_equal_those_of_one_machine(client, alone, spread, monkeypatch, room):
    monkeypatch.setattr(executor, "_SHARE_OF_MEMORY", room)
    for sides, options in (
        (["cluster-sets"], {"threshold": 0.5}),
        (["cluster-some", "cluster-sets"], {"threshold": 0.6, "measure": "dice"}),
        ([alone.name], {"threshold": 0.9, "measure": "cosine"}),
        (["cluster-sets"], {"k": 3, "measure": "cosine"}),
        (["cluster-some", "cluster-sets"], {"threshold": 0.8, "measure": "containment"}),
        ([alone.name], {"k": 3}),
        ([alone.name], {"k": 3, "method": "graph"}),
    ):
        wanted, job = client.join(*sides, **options), spread.join(*sides, **options)
        assert job.pairs() == wanted.pairs() != []
        assert job.groups() == wanted.groups()
    truth = set(client.join("cluster-sets", threshold=0.5).pairs())
    found = spread.join("cluster-sets", threshold=0.5, recall=0.9, method="cpsjoin").pairs()
    assert set(found) <= truth
    assert len(found) == len(set(found)) >= 0.9 * len(truth)


def test_top_k_joins_on_workers_equal_brute_force(processes, monkeypatch):
    """With ties, copies, empty sets, zero vectors, and flags on the sides."""
    with closing(connection.Connection(processes.address)) as link:
        eventually(lambda: len(link.fit()) == 2)
        task = Task(executor=executor.DaskExecutor(link, Task()))
        for seed, (measure, cut) in enumerate(product(brute_sets.ALL_MEASURES, (None, 40))):
            case = brute_joins.Case(seed, (12, 6), (100, cut))
            case.task = task
            joined = case.join(Join(measure=measure, k=4))
            brute_joins.assert_pairs(joined, case.truth(measure, 4, (None, 1)))

        rng = np.random.default_rng(0)
        for metric in brute.METRICS:
            rows, flags = (
                brute_joins.points(rng, "grid", 900, 4, metric),
                rng.random((2, 900)) < 0.8,
            )
            allowed = {"left_allowed": flags[0], "right_allowed": flags[1]}
            joined = join_vectors(rows, None, Join(k=4, metric=metric), task, **allowed)
            assert all(
                map(np.array_equal, joined.pairs, brute_joins.nearest(metric, rows, None, 4, flags))
            )

        # By the triangle.
        monkeypatch.setattr(dense, "_PREPARATION_COST", 0)
        monkeypatch.setattr(dense.Triangle, "estimate_time", lambda _self: 0)
        rows = brute_joins.points(rng, "grid", 4200, 6)
        joined = join_vectors(rows, None, Join(k=4, metric="cosine"), task)
        assert all(map(np.array_equal, joined.pairs, brute_joins.nearest("cosine", rows, None, 4)))


def process_id(_input, _portion):
    return Step(os.getpid())


def test_a_worker_that_lacks_the_input_takes_its_share(processes, monkeypatch):
    """It may have joined late, or Dask may have dropped its copy as a spare one."""
    with closing(connection.Connection(processes.address)) as link:
        eventually(lambda: len(link.fit()) == 2)
        send, takers = link.send, []
        monkeypatch.setattr(link, "send", lambda value, to, check: send(value, to[:1], check))
        whole = executor.DaskExecutor(link, Task())
        whole.run(process_id, [np.zeros(2**21)], range(6), takers.append, Task())
    assert Counter(takers) == {worker.pid: 3 for worker in processes.workers}


@pytest.fixture
def slowly(monkeypatch):
    """Joins are cut into many small tasks."""
    monkeypatch.setattr("nearfar_engine.task._EXECUTOR_GRAINS", (2e4, 2e4))


def running_join(client):
    job = client.join("cluster-sets", threshold=0.3)
    eventually(lambda: job.refresh().progress > 0.1)
    assert job.state == "running"
    return job


def test_a_join_is_cancelled(spread, slowly):
    with pytest.raises(JobError, match="cancelled"):
        running_join(spread).cancel().wait()


def test_a_killed_worker_makes_no_answer_wrong(client, alone, spread, processes, slowly):
    index, wanted, job = spread.index(alone.name), answers(alone), running_join(spread)
    first_found = index.annulus(id=5, order="any", **BAND).hits

    def ask_until_the_join_ends():
        outcomes = []
        while job.refresh().state == "running" or len(outcomes) < 3:
            try:
                outcomes.append(answers(index) == wanted)
            except BusyError:
                continue
        return outcomes

    with ThreadPoolExecutor() as threads:
        asking = threads.submit(ask_until_the_join_ends)
        processes.kill_worker()
        assert all(asking.result(120))
    assert job.pairs() == client.join("cluster-sets", threshold=0.3).pairs()
    assert index.annulus(id=5, order="any", **BAND).hits == first_found
    processes.add_workers(1)


def test_a_frozen_worker_holds_nothing_up(client, alone, spread, processes, slowly, monkeypatch):
    monkeypatch.setattr(connection, "_SILENCE", 2.0)
    index, job = spread.index(alone.name), running_join(spread)
    processes.workers[0].send_signal(signal.SIGSTOP)
    with suppress(BusyError):
        assert answers(index) == answers(alone)
    assert job.wait(60).pairs() == client.join("cluster-sets", threshold=0.3).pairs()
    assert answers(index) == answers(alone)
    processes.workers[0].send_signal(signal.SIGCONT)


def test_work_goes_on_after_all_is_lost(client, alone, spread, processes, slowly, monkeypatch):
    monkeypatch.setattr(segments, "_BRIEFLY", 0.5)
    index, job = spread.index(alone.name), running_join(spread)
    while processes.workers:
        processes.kill_worker()
    with pytest.raises(BusyError, match="no worker has joined") as refusal:
        index.furthest(id=0)
    assert refusal.value.code == "cluster_unavailable"
    processes.scheduler.kill()
    processes.scheduler.wait()
    processes.start_scheduler()
    processes.add_workers(2)
    assert job.pairs() == client.join("cluster-sets", threshold=0.3).pairs()
    eventually(lambda: not index.describe().unplaced)
    assert answers(index) == answers(alone)


def test_a_worker_of_another_version_is_named(spread, processes):
    def refusal():
        try:
            spread.create_index("refused", 2, placement="cluster").drop()
        except BusyError as error:
            return str(error)

    processes.add_workers(1, "--preload", "import nearfar; nearfar.__version__ = '0.0.1'")
    eventually(refusal)
    assert "runs nearfar 0.0.1" in refusal()
    processes.workers.pop().kill()
    eventually(lambda: not refusal())


FAILING_ONCE = """
import nearfar_server.cluster.work as work
def fail_once(plain=work.warm_up):
    work.warm_up = plain
    raise OSError("a passing error")
work.warm_up = fail_once
"""


def test_a_worker_recovers_from_a_passing_error(processes, monkeypatch, caplog):
    monkeypatch.setattr(connection, "_RETRY", 0.1)
    with closing(connection.Connection(processes.address)) as link:
        eventually(lambda: len(link.fit()) == len(processes.workers))
        processes.add_workers(1, "--preload", FAILING_ONCE)
        eventually(lambda: len(link.fit()) == len(processes.workers))
        link.require()
    assert "a passing error" in caplog.text


def test_a_missing_cluster_is_named(url, tmp_path, monkeypatch):
    with pytest.raises(BusyError, match="--cluster"), Client(url, retries=0) as once:
        once.create_index("nowhere", 2, placement="cluster")
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.3)
    with cluster(0) as gone:
        pass
    with (
        pytest.raises(StartError, match="no Dask scheduler answers"),
        local(tmp_path, cluster=gone.address),
    ):
        pass


@pytest.mark.skipif(not shutil.which("openssl"), reason="OpenSSL's command is not installed")
def test_dasks_tls_settings_are_used(tmp_path):
    pem, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    make = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=dask -out {pem} -keyout {key}"
    subprocess.run(make.split(), check=True, capture_output=True)
    settings = {"comm.require-encryption": True, "comm.tls.ca-file": pem}
    for role in ("client", "scheduler", "worker"):
        settings |= {f"comm.tls.{role}.cert": pem, f"comm.tls.{role}.key": key}
    names = {name: name.upper().replace(".", "__").replace("-", "_") for name in settings}
    with (
        cluster(1, **{f"DASK_DISTRIBUTED__{names[n]}": str(settings[n]) for n in names}) as secure,
        dask.config.set({f"distributed.{name}": value for name, value in settings.items()}),
        local(tmp_path / "data", cluster=secure.address) as url,
        Client(url) as client,
    ):
        assert secure.address.startswith("tls://")
        client.create_sets("sets").upsert([1, 2], [[1, 2], [1, 2, 3]])
        assert len(client.join("sets", threshold=0.5).pairs()) == 1


def test_dask_is_not_imported_without_the_option():
    program = "import sys, nearfar_server.serving; sys.exit('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
