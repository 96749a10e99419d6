"""What has been deleted leaves backups, exports and the data folder."""

import time
from contextlib import closing, suppress

import httpx
import numpy as np
import pytest

from nearfar import Client
from nearfar_engine import Segment
from nearfar_server.storage import Store
from nearfar_server.storage.backup import restore
from tests.processes import eventually, local

ROWS = np.random.default_rng(0).standard_normal((3000, 32)).astype(np.float32)
OLD, NEW = ROWS[-2:]
SECRETS = [b"secret", OLD.tobytes(), NEW.tobytes()]


def leaks(content):
    return [secret for secret in SECRETS if secret in content]


def leaks_in(folder):
    """A file may go between listing and reading it."""
    found = []
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError, IsADirectoryError):
            found += leaks(path.read_bytes())
    return found


def fill_and_delete(client):
    """The user has versions in segments, in layers of attributes and in the log."""
    index = client.create_index("users", 32, methods={"graph": {}})
    sets = client.create_sets("history", max_tokens=50)
    ids, others = [*range(2900), "secret user"], [{"n": n} for n in range(2900)]
    index.upsert(ids, [*ROWS[:2900], OLD], [*others, {"mail": "secret 1"}])
    sets.upsert(ids, [*[[n, n + 1] for n in range(2900)], ["secret 2"]])
    sets.add(5, "secret removed")
    for handle in (index, sets):
        handle.update(["secret user"], set={"phone": "secret 3"})
        handle.build().wait()
        handle.update(["secret user", 1], [{"phone": "secret 4"}, {"n": -1}])
    index.upsert(["secret user", 2900], [NEW, ROWS[2900]])
    sets.add(["secret user", "secret visitor", 6, 7], ["secret 5", "a", "secret too", "kept"])
    sets.remove([5, 6], ["secret removed", "secret too"])
    assert (index.delete(["secret user"]), sets.delete(["secret user", "secret visitor"])) == (1, 2)
    return index, sets


def contents(client):
    items = client.index("users").list_items(with_vectors=True)
    sets = client.sets("history").list_items(with_times=True)
    return items.ids, items.attributes, items.vectors.tolist(), sets.records()


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.repeat)])
def test_a_deleted_user_is_in_no_backup_or_export_and_a_build_erases_them(tmp_path, workers):
    folder, saved = tmp_path / "data", tmp_path / "backup.tar"
    with local(folder, workers=workers) as url, Client(url) as client:
        handles, expected = fill_and_delete(client), contents(client)
        saved.write_bytes(httpx.get(f"{url}/v1/backup", timeout=60).content)
        assert leaks(saved.read_bytes()) == []
        for handle in handles:
            assert leaks(handle.export(tmp_path / "items.ndjson").read_bytes()) == []
        assert set(leaks_in(folder)) == set(SECRETS)
    with local(folder, workers=workers) as url, Client(url) as client:
        for handle in (client.index("users"), client.sets("history")):
            handle.build().wait()
        assert leaks_in(folder) == []
        assert contents(client) == expected
    restore(saved, tmp_path / "restored")
    with local(tmp_path / "restored") as url, Client(url) as client:
        assert contents(client) == expected
        eventually(lambda: client.index("users").describe().unbuilt == 0)


def test_deleted_and_expired_data_leaves_the_folder_unasked(tmp_path):
    with local(tmp_path, erase_within="2s") as url, Client(url) as client:
        fill_and_delete(client)
        client.create_sets("expiring", max_age="1h").add(1, "secret 6", time.time() - 3598)
        client.create_sets("dropped").add(1, "secret 7")
        client.sets("dropped").drop()
        assert leaks_in(tmp_path)
        eventually(lambda: not leaks_in(tmp_path))


def test_an_unset_value_is_erased_without_building_anything_again(tmp_path, monkeypatch):
    with local(tmp_path) as url, Client(url) as client, monkeypatch.context() as patch:
        index = client.create_index("a", 32)
        index.upsert(range(3000), ROWS, [{"mail": "secret", "n": 0}, *[{}] * 2999])
        index.build().wait()
        patch.delattr(Segment, "build")
        index.update([0], unset=["mail"])
        assert b"secret" not in httpx.get(f"{url}/v1/backup", timeout=60).content
        index.build().wait()
        assert "secret" not in str(leaks_in(tmp_path))
    with local(tmp_path) as url, Client(url) as client:
        index = client.index("a")
        assert (index.get([0]).attributes, index.describe().unbuilt) == ([{"n": 0}], 0)


def test_a_deleted_resource_is_erased_even_after_a_restart(tmp_path):
    with local(tmp_path) as url, Client(url) as client:
        client.create_sets("dropped").add(1, "secret")
        client.sets("dropped").drop()
    with closing(Store(tmp_path)) as store:
        assert store.unscrubbed_since == pytest.approx(time.time(), abs=60)
        store.scrub()
        assert (store.unscrubbed_since, store.records(), leaks_in(tmp_path)) == (None, [], [])


def test_a_build_with_nothing_to_erase_keeps_the_segments(tmp_path):
    with local(tmp_path) as url, Client(url) as client:
        index = client.create_index("a", 32)
        index.upsert(range(3000), ROWS)
        index.delete([0])
        index.build().wait()
        files = set((tmp_path / "arrays").iterdir())
        index.update([1], increment={"stock": 1})
        index.build().wait()
        assert set((tmp_path / "arrays").iterdir()) == files
