import asyncio

import numpy as np
import pytest
import scipy.sparse

from nearfar import AsyncClient, Client, InvalidRequestError, JobError
from tests.processes import eventually, local

FILMS = "id,title,year,x,y\n007,Amélie,2001,1.5,0\n8,Heat,1995,0,2.5\n8,Heat II,1996,0,3.5\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def test_the_result_says_how_the_file_was_read(client, name, file):
    index, shares = client.create_index(name, 2), []
    result = index.import_file(file(FILMS), progress=shares.append).wait().result
    assert (result["count"], result["rows"], result["replaced"], shares) == (2, 3, 1, [1.0])
    facts = {"format": "csv", "id_column": "id", "vector_columns": ["x", "y"], "header": True}
    assert facts.items() <= result["read_as"].items()
    items = index.get(["007", 8])
    assert items.vectors.tolist() == [[1.5, 0], [0, 3.5]]
    assert items.attributes == [
        {"title": "Amélie", "year": 2001},
        {"title": "Heat II", "year": 1996},
    ]


def test_sets_and_codes_are_imported_by_either_client(url, client, name, file):
    async def load():
        async with AsyncClient(url) as other:
            sets = await other.create_sets(name)
            await (await sets.import_file(file("user,item\n1,a\n2,a\n1,b\n"))).wait()

    asyncio.run(load())
    assert client.sets(name).get([1, 2]).sets == [["a", "b"], ["a"]]
    seen = client.create_filter(f"{name}-f", bits=32, radius=1, capacity=10, c=1)
    seen.import_file(file("deadbeef\n0000ffff\n", "codes.txt")).wait()
    assert seen.check(["deadbeee", "12345678"]) == [True, False]


@pytest.mark.parametrize("last", ["9,nan,1", "9,1e39,1", "9,0,0", "x" * 600 + ",1,1"])
def test_a_bad_last_row_is_named_and_nothing_is_stored(client, name, file, last):
    index = client.create_index(name, 2, "cosine")
    path = file("id,x,y\n" + "".join(f"{row},1.5,{row}\n" for row in range(5000)) + last)
    with pytest.raises(JobError, match="line 5002"):
        index.import_file(path).wait()
    assert index.describe().count == 0


def test_row_numbers_do_not_replace_items_unasked(client, name, file):
    index, path = client.create_index(name, 2), file("0.5,1.5\n2.5,3.5\n")
    index.import_file(path).wait()
    with pytest.raises(JobError, match="first_id=2"):
        index.import_file(path).wait()
    assert index.import_file(path, first_id=2).wait().result["count"] == 4
    with pytest.raises(InvalidRequestError, match="token_column"):
        index.import_file(path, token_column="a")


def test_a_large_import_outlasts_a_restart_and_leaves_no_file(tmp_path):
    vectors = np.random.default_rng(0).standard_normal((140_000, 2), np.float32)
    np.save(tmp_path / "v.npy", vectors)
    np.save(tmp_path / "large.npy", np.tile(vectors, 2))
    with local(tmp_path / "data", max_import=2 << 20) as url, Client(url) as client:
        index = client.create_index("v", 2)
        index.import_file(tmp_path / "v.npy").wait()
        with pytest.raises(InvalidRequestError, match="larger than the limit"):
            index.import_file(tmp_path / "large.npy")
        eventually(lambda: not any((tmp_path / "data" / "nearfar-scratch").iterdir()))
    with local(tmp_path / "data") as url, Client(url) as client:
        assert client.index("v").describe().count == len(vectors)
        assert (client.index("v").get([0, 139_999]).vectors == vectors[[0, -1]]).all()


def test_a_preview_shows_the_reading_and_stores_nothing(client, http, name, file):
    path = file(
        "id,genres,x,y\n" + "".join(f"{row},Comedy|Drama,0.1,{row}.5\n" for row in range(9))
    )
    reply = http.post(f"/v1/indexes/{name}/import?preview=true", content=path.read_bytes())
    assert (reply.status_code, http.get(f"/v1/indexes/{name}").status_code) == (200, 404)
    assert reply.json()["read_as"]["vector_columns"] == ["x", "y"]
    assert reply.json()["suggestions"][0].startswith("`split_columns=genres`")

    index = client.create_index(name, 2)
    preview = index.preview_file(path, split_columns="genres")
    first = {"id": 0, "vector": [0.1, 0.5], "attributes": {"genres": ["Comedy", "Drama"]}}
    assert (preview.items[0], len(preview.items), preview.suggestions) == (first, 5, [])
    assert index.describe().count == 0
    assert index.import_file(path).wait().result["read_as"] == reply.json()["read_as"]
    with pytest.raises(InvalidRequestError, match="the index takes 2 values"):
        index.preview_file(path, vector_columns="x")
    sets = client.sets(f"{name}-s").preview_file(path, list_column="genres")
    assert sets.items[0]["set"] == ["Comedy", "Drama"]


def test_a_folder_a_list_of_files_and_a_file_of_ids(client, name, file, tmp_path):
    (tmp_path / "parts").mkdir()
    file("", "parts/_SUCCESS")
    parts = [file(f"{n}.5,0.5\n", f"parts/part-{n}.csv") for n in (2, 10)]
    index = client.create_index(name, 2)
    index.import_file(tmp_path / "parts").wait()
    index.import_file(parts[::-1], first_id=2).wait()
    index.import_file(parts, ids_file=file("sku,brand\na,x\nb,y\n")).wait()
    items = index.get([0, 1, 2, 3, "a", "b"])
    assert items.vectors[:, 0].tolist() == [2.5, 10.5, 10.5, 2.5, 2.5, 10.5]
    assert items.attributes[4:] == [{"brand": "x"}, {"brand": "y"}]
    with pytest.raises(InvalidRequestError, match="with 10 before 2"):
        index.import_file(sorted(parts), ids_file=tmp_path / "data.csv")


CODES = np.random.default_rng(0).integers(0, 256, (12, 8), np.uint8)
BITS = np.unpackbits(CODES, axis=1)


@pytest.mark.parametrize(
    "matrix", [CODES, CODES.astype(int), BITS, BITS.astype(bool), CODES.view(">u8").ravel()]
)
def test_a_filter_holds_the_codes_of_a_matrix(client, name, tmp_path, matrix):
    np.save(tmp_path / "codes.npy", matrix)
    seen = client.create_filter(name, bits=64, radius=1, capacity=1000)
    seen.import_file(tmp_path / "codes.npy").wait()
    assert all(seen.check([code.tobytes().hex() for code in CODES]))
    assert not any(seen.check([code.tobytes().hex() for code in ~CODES]))


def test_hashes_among_named_values(client, name, file):
    codes = [code.tobytes().hex() for code in CODES]
    seen = client.create_filter(name, bits=64, radius=1, capacity=1000)
    seen.import_file(file("".join(f"hash={code},quality=90\n" for code in codes))).wait()
    assert all(seen.check(codes))


def test_a_sparse_matrix_is_made_dense_or_embedded(client, name, tmp_path):
    matrix = scipy.sparse.random_array((20, 300), density=0.02, dtype="f4", rng=0).tocsr()
    scipy.sparse.save_npz(path := tmp_path / "sparse.npz", matrix)
    embedder = client.create_embedder(f"{name}-e", 300, 8)
    dense, short = (
        client.create_index(name, 300),
        client.create_index(f"{name}-2", embedder=embedder.name),
    )
    for index, wanted in ((dense, matrix.toarray()), (short, embedder.embed(matrix.toarray()))):
        index.import_file(path).wait()
        np.testing.assert_allclose(index.get(range(20)).vectors, wanted, atol=1e-5)


def test_items_are_found_by_id_or_attribute_text(client, http, name, file):
    client.create_index(name, 2).import_file(file(FILMS)).wait()

    def found(text):
        reply = http.post(f"/v1/indexes/{name}/items/find", json={"text": text})
        return [item["id"] for item in reply.json()["items"]]

    texts = ["AMÉL", "heat", "07", "1995", "title", ""]
    assert list(map(found, texts)) == [["007"], [8], ["007"], [], [], ["007", 8]]
