import asyncio
import subprocess
import sys

import numpy as np
import pytest

import nearfar
from nearfar import AsyncClient, ConflictError, InvalidRequestError, NotFoundError
from tests.processes import local

ROWS = np.arange(1, 41).reshape(20, 2)


def test_the_async_client_gives_the_same_answers(url, client, name):
    async def use():
        async with AsyncClient(url) as other:
            index = await other.create_index(name, 2)
            assert await index.upsert(np.arange(20), ROWS, batch_size=7) == 20
            assert (await (await index.build()).wait()).state == "done"
            with pytest.raises(NotFoundError):
                await index.nearest(id="absent")
            return await asyncio.gather(*(index.furthest(id=n, k=3) for n in range(20)))

    hits = [result.hits for result in asyncio.run(use())]
    assert hits == [result.hits for result in client.index(name).furthest_batch(ids=range(20), k=3)]


def test_numpy_goes_in_anywhere(client, name):
    index = client.create_index(name, np.int64(2))
    columns = np.asfortranarray(ROWS.astype(">f8"))[::2]
    index.upsert(np.arange(10, dtype=np.uint64), columns, [{"n": n} for n in np.arange(10)])
    result = index.nearest(
        columns[0], k=np.int32(2), exclude=np.array([0]), where={"n": {"in": {0, 1, 5, 6}}}
    )
    assert result.ids == [1, 5]
    assert index.nearest(id=np.int64(9), k=1).ids == [8]
    assert index.get(np.array(["3"])).vectors.tolist() == [columns[3].tolist()]


def test_vectors_travel_the_same_without_pybase64(url, client, name):
    program = f"""
import sys
sys.modules["pybase64"] = None
import nearfar
client = nearfar.Client({url!r})
client.create_index({name!r}, 2).upsert(range(20), {ROWS.tolist()})
print(client.create_embedder("{name}-e", 2, 1).embed({ROWS.tolist()}).tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert client.index(name).get(range(20)).vectors.tolist() == ROWS.tolist()
    assert printed.strip() == str(client.embedder(f"{name}-e").embed(ROWS).tolist())


def test_upload_progress(client, name, capsys):
    index, shares = client.create_index(name, 2), []
    index.upsert(range(20), ROWS, batch_size=8, progress=shares.append)
    assert shares == [0.4, 0.8, 1]
    index.upsert(range(20), ROWS, progress=True)
    assert capsys.readouterr().err.endswith("100%\n")
    assert index.upsert([], []) == 20


def test_a_large_upload_is_chunked_by_size(client, name):
    index, shares = client.create_index(name, 4096), []
    assert index.upsert(range(600), np.ones((600, 4096)), progress=shares.append) == 600
    assert len(shares) == 3
    index.drop()


def test_a_bad_row_in_a_later_chunk_is_named_by_its_place_in_the_whole(client, name):
    index, rows = client.create_index(name, 2, "cosine"), ROWS.astype(float)
    rows[17] = np.inf
    with pytest.raises(InvalidRequestError, match="row 17"):
        index.upsert(range(20), rows, batch_size=5)
    assert index.describe().count == 0
    rows[17] = 0
    with pytest.raises(InvalidRequestError, match=r"row 17 .*first 15 rows are stored"):
        index.upsert(range(20), rows, batch_size=5)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda index: index.upsert("ab", ROWS[:2]),
        lambda index: index.upsert([1], ROWS),
        lambda index: index.upsert([1, 2], [[1, 2], [3]]),
        lambda index: index.upsert([1], [["a", "b"]]),
        lambda index: index.upsert([object()], ROWS[:1]),
        lambda index: index.nearest(ROWS),
        lambda index: index.nearest([1, 2], exclude="ab"),
        lambda index: index.nearest([1, 2], where={"a": float("nan")}),
        lambda index: index.nearest([1, 2], kk=3),
    ],
)
def test_misuse_raises_our_error(client, name, misuse):
    with pytest.raises(InvalidRequestError):
        misuse(client.create_index(name, 2))


def test_listing_and_conflicts(client, name):
    job = client.create_index(name, 2).build().wait()
    assert name in [info.name for info in client.list_indexes()]
    assert job.id == client.list_jobs()[0].id == client.job(job.id).refresh().id
    with pytest.raises(ConflictError) as refusal:
        client.create_index(name, 3)
    assert (refusal.value.status, refusal.value.code) == (409, "conflict")


def test_each_kind_is_listed_by_itself(client, name):
    client.create_sets(f"{name}-s")
    client.create_filter(f"{name}-f", bits=64, radius=2, capacity=10)
    for listing, own in ((client.list_sets, f"{name}-s"), (client.list_filters, f"{name}-f")):
        assert [info.name for info in listing() if name in info.name] == [own]


def test_all_errors_share_one_root():
    errors = [getattr(nearfar, name) for name in nearfar.__all__ if name.endswith("Error")]
    assert all(issubclass(error, nearfar.NearfarError) for error in errors)


def test_chunks_that_are_too_large_are_halved(tmp_path):
    rows = np.random.default_rng(0).standard_normal((300, 16)).astype(np.float32)
    with local(tmp_path, max_body=4000) as url, nearfar.Client(url) as client:
        index, shares = client.create_index("a", 16, "cosine"), []
        assert index.upsert(range(300), rows, progress=shares.append) == 300
        assert shares == sorted(shares)
        assert [result.ids[0] for result in index.nearest_batch(rows, k=1)] == list(range(300))
        embedder = client.create_embedder("e", 16, 4)
        assert np.allclose(embedder.embed(rows)[-9:], embedder.embed(rows[-9:]))
        seen, codes = client.create_filter("f", bits=512, radius=0, capacity=300), rows.view("u1")
        assert seen.add(codes[::2]) == 150
        assert seen.check(codes) == [True, False] * 150
        assert client.create_sets("s").upsert(range(300), [range(20)] * 300) == 300
        rows[250] = 0
        with pytest.raises(InvalidRequestError, match="row 250"):
            index.nearest_batch(rows)
