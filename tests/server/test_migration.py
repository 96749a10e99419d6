"""A folder and a backup that commit 5358b80 wrote, in format 1, open whole in format 3."""

import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from nearfar import Client
from nearfar_server.storage import Store
from nearfar_server.storage.backup import restore
from tests.pins import write_release as written
from tests.processes import local

PINS = Path(written.__file__).parent
HELD = sorted({*written.SEALED, *written.FRESH} - {*written.DELETED})

KILLED_AT_EACH_STEP = """
import itertools, os, pathlib, shutil, signal, sqlite3, sys
from nearfar_server.storage import Store

def step(*_arguments):
    if next(steps) == last:
        os.kill(os.getpid(), signal.SIGKILL)

def watched(*arguments, connect=sqlite3.connect, **options):
    connection = connect(*arguments, **options)
    connection.set_trace_callback(step)
    connection.set_progress_handler(step, 20)
    return connection

original = pathlib.Path(sys.argv[1])
for last in itertools.count():
    folder = shutil.copytree(original, original.with_name(f"killed-{last}"))
    if not os.fork():
        steps, sqlite3.connect = itertools.count(), watched
        sys.addaudithook(lambda event, _: event == "os.remove" and step())
        Store(folder)
        os._exit(0)
    if not os.WIFSIGNALED(os.wait()[1]):
        break
"""


def unpack(folder):
    with tarfile.open(PINS / "release-1-folder.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def format_of(folder):
    with closing(sqlite3.connect(folder / "nearfar.sqlite")) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("source", ["folder", "backup"])
def test_the_data_is_whole_and_takes_the_new_writes(tmp_path, source):
    unpack(tmp_path) if source == "folder" else restore(PINS / "release-1-backup.tar.gz", tmp_path)
    with local(tmp_path) as url, Client(url) as client:
        index, sets = client.index("shop"), client.sets("history")
        items, baskets = index.list_items(with_vectors=True), sets.list_items(with_sets=True)
        assert items.ids == baskets.ids == HELD
        assert items.vectors.tolist() == list(map(written.vector, HELD))
        assert items.attributes == list(map(written.attributes, HELD))
        assert baskets.sets == list(map(written.tokens, HELD))
        where = {"shop.city": "B", "added": {"lte": "2024-03-02T10:00Z"}, "price": {"lt": 10}}
        assert sorted(index.nearest([0, 0, 0], where=where).ids) == [1, 29]
        for handle in (index, sets):
            handle.update([0, 1229], set={"new": True})
        sets.upsert(["later"], [[1]], [{"new": True}])
    assert format_of(tmp_path) == 3
    with local(tmp_path) as url, Client(url) as client:
        assert client.index("shop").list_items({"new": True}).ids == [0, 1229]
        assert client.sets("history").list_items({"new": True}).ids == [0, 1229, "later"]


def test_the_migration_survives_a_kill_at_each_step(tmp_path):
    def opened(folder):
        with closing(Store(folder)) as store:
            labels = {record.name: sorted(store.labels(record.id)) for record in store.records()}
            assert store.damage() == []
        return (
            labels,
            sorted(file.name for file in (folder / "arrays").iterdir()),
            format_of(folder),
        )

    original = unpack(tmp_path / "original")
    files = len(list((original / "arrays").iterdir()))
    subprocess.run([sys.executable, "-c", KILLED_AT_EACH_STEP, original], check=True)
    killed, expected = list(tmp_path.glob("killed-*")), opened(original)
    assert len(expected[1]) == files - 1, "the inverted index of format 1 is removed"
    assert {format_of(folder) for folder in killed} == {1, 3}
    assert [opened(folder) for folder in killed] == [expected] * len(killed)
