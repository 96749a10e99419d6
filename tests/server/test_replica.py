"""A worker's replica when the owner is ahead, or the folder is in trouble. See also the model."""

import errno
import os
import threading
import weakref
from concurrent.futures import wait
from unittest.mock import Mock

import numpy as np
import pytest

from nearfar_engine import Task
from nearfar_server.catalog.attributes.changes import Change, Changes
from nearfar_server.catalog.attributes.updates import update_by_id
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.upserts import upsert
from nearfar_server.catalog.replica import follower
from nearfar_server.catalog.replica.copies import Copy
from nearfar_server.catalog.resources.alias import AliasConfig
from nearfar_server.catalog.resources.index import Index, IndexConfig
from nearfar_server.errors import DiskFullError, OwnerOnlyError
from nearfar_server.storage import Store, bundles
from tests.processes import eventually
from tests.replicas import as_build, replicated

ROWS = np.random.default_rng(0).standard_normal((900, 256)).astype(np.float32)
"""Too few to start a build, and enough for a file of their own."""


@pytest.fixture
def pair(tmp_path):
    """The catalog has the index `a`, which the replica has loaded."""
    with replicated(tmp_path) as (catalog, replica):
        add(catalog, "a", range(900))
        wait(replica.follow())
        yield catalog, replica


def add(catalog, name, ids):
    index, _ = catalog.put(Index, name, IndexConfig(dim=256))
    upsert(index, index.columns_of(list(ids), ROWS[: len(ids)], None))


def count(replica, name="a"):
    return replica.get(Index, name).snapshot.count


def seal(catalog):
    """As the background builds do."""
    as_build(catalog.get(Index, "a"), build, Task())


def test_a_query_itself_brings_the_copy_up_to_date(pair):
    catalog, replica = pair
    add(catalog, "a", [900])
    assert count(replica) == 901
    catalog.start_build(catalog.get(Index, "a")).ended.result()
    assert replica.get(Index, "a").describe()["unbuilt"] == 0
    catalog.delete(Index, "a")
    with pytest.raises(OwnerOnlyError):
        count(replica)
    add(catalog, "a", [1, 2])
    assert count(replica) == 2


def test_an_alias_is_followed_at_once(pair):
    catalog, replica = pair
    add(catalog, "b", [1])
    catalog.point("live", AliasConfig(target="a"))
    with pytest.raises(OwnerOnlyError):
        count(replica, "live")
    replica.follow()
    assert count(replica, "live") == 900
    catalog.point("live", AliasConfig(target="b"))
    assert count(replica, "live") == 1


def test_a_slow_update_sends_queries_to_the_owner_and_holds_up_no_other(pair, monkeypatch):
    (catalog, replica), resume, catch_up = pair, threading.Event(), Copy.catch_up
    add(catalog, "b", [1])
    wait(replica.follow())

    def slow(copy, reader):
        assert copy.resource.name == "b" or resume.wait(60)
        return catch_up(copy, reader)

    monkeypatch.setattr(Copy, "catch_up", slow)
    add(catalog, "a", [900])
    add(catalog, "b", [2])
    with monkeypatch.context() as patch:
        patch.setattr(follower, "_MAX_WAIT_SECONDS", 0.01)
        with pytest.raises(OwnerOnlyError):
            count(replica)
    assert count(replica, "b") == 2
    resume.set()
    wait(replica.follow())
    assert count(replica) == 901


def test_segments_of_a_background_build_replace_the_copy_of_the_log(pair, tmp_path):
    catalog, replica = pair
    old_part = weakref.ref(replica.get(Index, "a").snapshot.parts[0])
    seal(catalog)

    def has_the_segment():
        wait(replica.follow())
        assert count(replica) == 900
        return replica.get(Index, "a").describe()["unbuilt"] == 0

    eventually(has_the_segment)
    eventually(lambda: old_part() is None, 5)
    assert replica.follow() == []


def test_a_query_under_way_can_read_files_that_the_owner_has_removed(pair, tmp_path):
    catalog, replica = pair
    (part,) = replica.get(Index, "a").snapshot.parts
    catalog.delete(Index, "a")
    replica.follow()
    assert not any((tmp_path / "arrays").iterdir())
    assert np.array_equal(part.columns.arrays["vectors"], ROWS)


def test_the_budget_counts_for_each_worker_only_what_no_file_holds(pair):
    catalog, _ = pair
    assert ROWS.nbytes < catalog.get(Index, "a").size.total < 1.2 * ROWS.nbytes
    add(catalog, "a", [900])  # Each of the three processes joins it to the earlier rows.
    assert 3 * ROWS.nbytes < catalog.get(Index, "a").size.total < 3.3 * ROWS.nbytes
    seal(catalog)
    assert catalog.get(Index, "a").size.total < 2 * ROWS.nbytes


def test_a_deletion_on_a_full_disk_is_seen(pair, monkeypatch):
    catalog, replica = pair

    def fail(_store):
        raise DiskFullError

    monkeypatch.setattr(Store, "_finish_deletions", fail)
    catalog.delete(Index, "a")
    with pytest.raises(OwnerOnlyError):
        count(replica)


def test_the_files_of_updates_are_let_go_after_a_checkpoint(pair):
    catalog, replica = pair
    index = catalog.get(Index, "a")
    for step in range(6):
        update_by_id(index, list(range(900)), Changes(Change({"text": str(step) * 400}))).result()
        wait(replica.follow())
    held = len(os.listdir("/dev/fd"))
    as_build(index, shorten_log)
    wait(replica.follow())
    assert len(os.listdir("/dev/fd")) <= held - 5


def test_the_first_copy_answers_while_a_second_cannot_be_loaded(pair, monkeypatch):
    (catalog, replica), tries = pair, []
    with monkeypatch.context() as patch:
        patch.setattr(Copy, "load", lambda *_: tries.append(1) or 1 / 0)
        seal(catalog)
        eventually(lambda: wait(replica.follow()) and count(replica) == 900 and len(tries) > 2)


def test_what_cannot_be_read_is_left_to_the_owner_and_tried_again(pair, monkeypatch, caplog):
    catalog, replica = pair
    monkeypatch.setattr(follower, "_RETRY_SECONDS", 0)
    add(catalog, "a", range(900, 1000))
    with monkeypatch.context() as patch:
        patch.setattr(bundles, "mapped", Mock(side_effect=OSError(errno.EMFILE, "too many files")))
        with pytest.raises(OwnerOnlyError):
            count(replica)
    assert "This worker could not load a" in caplog.text
    wait(replica.follow())
    assert count(replica) == 1000
