"""Data that commit d4251e9 wrote opens whole, and the first release's tokens are migrated."""

import gzip
import json
import shutil
import tarfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from nearfar import ApiError, Client, ConflictError
from nearfar_server.catalog import migrations
from nearfar_server.catalog.registry import Catalog
from nearfar_server.errors import DiskFullError
from nearfar_server.settings import Settings
from nearfar_server.storage import Store
from nearfar_server.storage.backup import restore
from tests.pins import write_release_2 as written
from tests.processes import local

PINS = Path(written.__file__).parent
ANSWERS = json.loads(gzip.decompress((PINS / "release-2-answers.json.gz").read_bytes()))


@pytest.fixture(autouse=True)
def jobs_never_expire(monkeypatch):
    monkeypatch.setattr("nearfar_server.jobs.runner._KEPT_SECONDS", float("inf"))


@pytest.mark.parametrize("source", ["folder", "backup"])
def test_the_answers_are_those_of_the_release(tmp_path, source):
    if source == "backup":
        restore(PINS / "release-2-backup.tar.gz", tmp_path)
    else:
        with tarfile.open(PINS / "release-2-folder.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
    for _ in range(2):
        with local(tmp_path) as url, Client(url) as client:
            assert written.answers(client) == ANSWERS
            client.create_sets("old-words", {"kind": "words"})
            with pytest.raises(ConflictError, match="the filter is full"):
                client.filter("overfull").add(written.CODES[-1:])


def test_an_export_comes_back_whole(client, name):
    index = client.create_index(name, 3, "dot")
    index.import_file(PINS / "release-2-export.parquet").wait()
    records = index.list_items(with_vectors=True).records()
    assert [one | {"vector": one["vector"].tolist()} for one in records] == ANSWERS["items"][0]


@pytest.mark.parametrize("backup", ["release-1-texts.tar.gz", "release-2-backup.tar.gz"])
def test_the_tokens_of_the_first_release_become_those_of_a_new_collection(
    tmp_path, backup, monkeypatch
):
    restore(PINS / backup, tmp_path)
    for _ in range(2):
        with local(tmp_path) as url, Client(url) as client:
            for name, tokenizer in written.TOKENIZERS.items():
                old, new = client.sets(name), client.create_sets(f"{name}-twin", tokenizer)
                ids = sorted({*written.SEALED, *written.FRESH} - {4, 5})
                new.upsert(ids, texts=list(map(written.text, ids)))
                new.upsert(["listed"], [[written.HEART, 7]])
                for query in ({"id": 0}, {"id": 1117}, {"text": written.text(1118)}, {"set": [7]}):
                    assert old.search(**query, k=2000) == new.search(**query, k=2000)
                assert 1 not in old.search(id=0, k=2000).ids
        monkeypatch.delattr(migrations, "token_columns", raising=False)  # It is done only once.


def test_a_migration_that_cannot_be_stored_loses_nothing(tmp_path, monkeypatch):
    def full(*_arguments, **_options):
        raise DiskFullError

    restore(PINS / "release-1-texts.tar.gz", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "commit", full)
        with local(tmp_path) as url, Client(url) as client, pytest.raises(ApiError, match="full"):
            client.sets("old-words").count()
    with local(tmp_path) as url, Client(url) as client:
        assert client.sets("old-words").search(text="plain 7", threshold=1).ids == [7]


def test_the_migration_survives_a_kill_around_each_commit(tmp_path, monkeypatch):
    """The folder is copied as a kill would leave it. SQLite makes each commit itself atomic."""
    with tarfile.open(PINS / "release-2-folder.tar.gz") as archive:
        archive.extractall(folder := tmp_path / "data", filter="data")
    commit, copies, start = Store.commit, [], time.time()

    def copy_and_commit(store, *arguments, **options):
        copies.append(shutil.copytree(folder, tmp_path / f"killed-{len(copies)}"))
        commit(store, *arguments, **options)

    with monkeypatch.context() as patch, closing(Catalog(Settings(data_dir=folder))) as catalog:
        patch.setattr(Store, "commit", copy_and_commit)
        catalog.load()
    assert len(copies) > 3
    for copy in [*copies, folder]:
        with local(copy) as url, Client(url) as client:
            assert written.answers(client) == ANSWERS
            (times,) = client.sets("old-words").get([7], with_times=True).times
            assert start < min(times) == max(times) < time.time()
