"""A damaged, full or unwilling disk, and a kill at the worst moment."""

import errno
import fcntl
import gc
import os
import shutil
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import pytest

from nearfar import ApiError, Client
from nearfar_server.errors import StartError
from nearfar_server.jobs import Jobs
from nearfar_server.storage import Store, backup, database
from tests.processes import eventually, local, nearfar

ROWS = np.random.default_rng(0).standard_normal((900, 256)).astype(np.float32)
"""Too few to start a build, and enough for a file of their own."""


def fill(client, name="a"):
    index = client.create_index(name, 256)
    index.upsert(range(900), ROWS)
    return index


def only_file(folder):
    (file,) = (folder / "arrays").iterdir()
    return file


def change_four_bytes(file):
    with file.open("r+b") as opened:
        opened.seek(99_999)
        opened.write(b"four")


@pytest.mark.parametrize("damage", [change_four_bytes, Path.unlink])
def test_damaged_data_never_replaces_a_good_backup(tmp_path, damage):
    saved, folder = tmp_path / "backup.tar", tmp_path / "data"
    with local(folder) as url, Client(url) as client:
        fill(client)
        assert nearfar("backup", saved, "--url", url).returncode == 0
        good, file = saved.read_bytes(), only_file(folder)
        damage(file)
        run = nearfar("backup", saved, "--url", url)
        assert (run.returncode, file.name in run.stderr, "Saved" in run.stdout) == (1, True, False)
        assert saved.read_bytes() == good
        assert not any((folder / "nearfar-scratch").iterdir())


def test_a_backup_of_damaged_data_is_restored_only_on_request(tmp_path, monkeypatch):
    """An earlier release made such backups."""
    saved, folder = tmp_path / "backup.tar", tmp_path / "data"
    with local(folder) as url, Client(url) as client, monkeypatch.context() as patch:
        fill(client)
        client.create_sets("sound").upsert([1], [[1]])
        change_four_bytes(file := only_file(folder))
        patch.setattr(Store, "damage", lambda _store: [])
        saved.write_bytes(httpx.get(f"{url}/v1/backup").content)
    with pytest.raises(StartError, match=file.name):
        backup.restore(saved, tmp_path / "new")
    run = nearfar("restore", saved, "--data-dir", tmp_path / "new", "--allow-damaged")
    assert (run.returncode, file.name in run.stderr) == (0, True)
    with local(tmp_path / "new") as url, Client(url) as client:
        assert client.sets("sound").describe().count == 1


@pytest.mark.parametrize("left", ["nearfar.sqlite-wal", "nearfar.sqlite-journal", "deleted-1"])
def test_a_restore_is_refused_beside_what_an_earlier_server_left(tmp_path, left):
    (tmp_path / left).write_bytes(b"old")
    with pytest.raises(StartError, match=left):
        backup.restore(Path(__file__).parents[1] / "pins" / "format-1.tar.gz", tmp_path)
    assert not (tmp_path / "nearfar.sqlite").exists()


def test_an_aborted_backup_lets_go_of_its_files(tmp_path):
    with local(tmp_path) as url, Client(url) as client:
        client.create_embedder("large", 2**16, 128, sparsity=0.5)
        gc.disable()  # The files must not wait for a collection.
        try:
            with socket.create_connection(("127.0.0.1", httpx.URL(url).port)) as link:
                link.sendall(b"GET /v1/backup HTTP/1.1\r\nHost: localhost\r\n\r\n")
                assert link.recv(99).startswith(b"HTTP/1.1 200")
                assert only_file(tmp_path).stat().st_nlink == 2
            eventually(lambda: only_file(tmp_path).stat().st_nlink == 1, 10)
        finally:
            gc.enable()


@pytest.mark.parametrize("number", [errno.EMFILE, errno.EACCES, errno.EIO])
def test_a_file_that_the_system_refuses_is_not_called_damaged(tmp_path, monkeypatch, number):
    with local(tmp_path) as url, Client(url) as client:
        fill(client)
    plain_open = Path.open

    def refusing(path, *arguments, **options):
        if path.parent.name == "arrays":
            raise OSError(number, os.strerror(number))
        return plain_open(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        with local(tmp_path) as url, Client(url) as client:
            for use in (client.index("a").describe, lambda: fill(client, "b")):
                with pytest.raises(ApiError, match=os.strerror(number)) as refusal:
                    use()
                assert (refusal.value.code, "delete" in str(refusal.value)) == (
                    "storage_error",
                    False,
                )
    with local(tmp_path) as url, Client(url) as client:
        assert client.index("a").describe().count == 900


@pytest.mark.parametrize(
    ("code", "problem"), [("SQLITE_IOERR_WRITE", "storage_error"), ("SQLITE_FULL", "disk_full")]
)
def test_a_failed_write_is_a_full_disk_only_if_the_disk_is_full(
    tmp_path, monkeypatch, code, problem
):
    def fail(_store):
        error = sqlite3.OperationalError("it failed")
        error.sqlite_errorcode, error.sqlite_errorname = getattr(sqlite3, code), code
        raise error

    with local(tmp_path) as url, Client(url) as client:
        monkeypatch.setattr(Store, "_finish_deletions", fail)
        with pytest.raises(ApiError) as refusal:
            client.create_sets("s")
        assert refusal.value.code == problem


def test_an_import_a_build_and_a_join_are_done_once_their_work_is_stored(tmp_path, monkeypatch):
    """The folder is copied just before each job's end is recorded, as a kill would leave it."""
    folder, end = tmp_path / "data", Jobs._end

    def copy_and_end(jobs, job, state):
        shutil.copytree(folder, tmp_path / job.id)
        end(jobs, job, state)

    np.save(tmp_path / "rows.npy", ROWS[:50])
    with monkeypatch.context() as patch, local(folder) as url, Client(url) as client:
        patch.setattr(Jobs, "_end", copy_and_end)
        index = client.create_index("a", 256)
        jobs = [index.import_file(tmp_path / "rows.npy").wait(), index.build({"ball": {}}).wait()]
        jobs.append(client.join("a", threshold=0.1, measure="cosine").wait())
    for job in jobs:
        with local(tmp_path / job.id) as url, Client(url) as client:
            assert (client.job(job.id).state, client.job(job.id).result) == ("done", job.result)
            assert client.index("a").describe().count == 50


def test_macos_gets_full_syncs(tmp_path, monkeypatch):
    full, plain = [], []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda file, _command: full.append(os.fstat(file).st_ino))
    monkeypatch.setattr(os, "fsync", plain.append)
    with local(tmp_path) as url, Client(url) as client:
        fill(client)
    assert {path.stat().st_ino for path in (only_file(tmp_path), tmp_path / "arrays")} <= set(full)
    assert plain == []
    with closing(database.connect(tmp_path)) as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_no_statement_needs_a_recent_sqlite(tmp_path, monkeypatch):
    """RETURNING came with 3.35."""
    statements, connect = [], sqlite3.connect

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(lambda text: statements.append(text[:200] + text[-200:]))
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    with local(tmp_path) as url, Client(url) as client:
        fill(client).build().wait()
        client.index("a").drop()
    assert any("DELETE FROM bundles" in text for text in statements)
    assert [text for text in statements if "RETURNING" in text] == []
