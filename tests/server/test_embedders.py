import numpy as np
import pytest
import scipy.sparse

from nearfar import ConflictError, InvalidRequestError
from tests import brute

WIDE = scipy.sparse.random_array((60, 500), density=0.05, rng=0, format="coo")


def test_dense_sparse_lists_and_base64_agree(http, client, name):
    embedder, dense = client.create_embedder(name, 500, 24), WIDE.toarray()
    embedded = embedder.embed(dense)
    assert (embedded.shape, embedder.embed([]).shape) == ((60, 24), (0, 24))
    assert embedded.tolist() == embedder.embed(WIDE).tolist()
    reply = http.post(f"/v1/embedders/{name}/embed", json={"vectors": dense.tolist()}).json()
    assert np.array_equal(np.float32(reply["vectors"]), embedded)


def test_an_index_embeds_on_the_way_in(client, name):
    embedder, rows = client.create_embedder(f"{name}-e", 500, 24), WIDE.tocsr()
    index = client.create_index(name, embedder=embedder.name)
    assert client.create_index(name, 24, embedder=embedder.name).describe().space == "embedded"
    index.upsert(range(30), rows[:30], batch_size=7)
    index.upsert(range(30, 60), rows[30:].toarray())
    embedded = embedder.embed(rows)
    assert np.array_equal(index.get(range(60)).vectors, embedded)
    expected = np.sort(brute.distances("euclidean", embedded[5], embedded))[::-1][:10]
    results = [index.furthest(query) for query in (rows[[5]], rows[5], rows[[5]].toarray()[0])]
    for result in [*results, index.furthest(id=5), index.furthest_batch(rows)[5]]:
        assert result.distances == pytest.approx(expected)
    with pytest.raises(ConflictError, match=f"in use by the index {name}"):
        embedder.drop()
    index.drop()
    embedder.drop()


def test_deriving_and_evaluating(client, name):
    points = brute.points(np.random.default_rng(0), "flat", 600, 300)
    client.create_index(f"{name}-i", 300).upsert(range(600), points)
    facts = client.create_embedder(name, 300, epsilon=0.3, delta=0.1, sample=points).describe()
    assert (
        client.create_embedder(name, 300, epsilon=0.3, delta=0.1, sample=points).describe() == facts
    )
    assert facts.output_dim < 100 < facts.classical_dim
    with pytest.raises(ConflictError, match="`sample`"):
        client.create_embedder(name, 300, epsilon=0.3, delta=0.1, sample=points[1:])
    measured = client.embedder(name).evaluate(sample_index=f"{name}-i")
    assert (measured.points, measured.preserved) == (600, facts.preserved)
    assert 0.3 < measured.distortion[0] < measured.distortion[0.5] < measured.distortion[1] < 2
    with pytest.raises(InvalidRequestError, match="no dimension below 300"):
        client.create_embedder(
            f"{name}-no", 300, epsilon=0.005, delta=0.01, sample_index=f"{name}-i"
        )
    with pytest.raises(InvalidRequestError, match="needs 300 distinct vectors"):
        client.create_embedder(f"{name}-no", 300, epsilon=0.3, delta=0.01, sample=points[:99])


GOOD = '{"indices": [0], "values": [1]}'


@pytest.mark.parametrize(
    ("body", "detail"),
    [
        ('"vectors": [[1, 2, 3], [1, 2]]', "vectors: row 1: expected 3 values"),
        ('"vectors": [[1, 2, 3], [1, 2, 1e39]]', "vectors: row 1 has a value that is not finite"),
        (f'"sparse": [{GOOD}, {{"indices": [3], "values": [1]}}]', "sparse: row 1 has the index 3"),
        (f'"sparse": [{GOOD}, {{"indices": [-1], "values": [1]}}]', "sparse.indices: row 1"),
        (
            f'"sparse": [{GOOD}, {{"indices": [1], "values": []}}]',
            "sparse: row 1: expected as many",
        ),
        (f'"sparse": [{GOOD}, {{"indices": [1], "values": [NaN]}}]', "sparse: row 1 has a value"),
    ],
)
def test_bad_rows_are_named(http, client, name, body, detail):
    client.create_embedder(f"{name}-e", 3, 2)
    index = client.create_index(name, embedder=f"{name}-e")
    for path, more in (
        (f"embedders/{name}-e/embed", ""),
        (f"indexes/{name}/items", '"ids": [1, 2],'),
    ):
        reply = http.post(f"/v1/{path}", content=f"{{{more}{body}}}")
        assert (reply.status_code, detail in reply.json()["detail"]) == (422, True)
    assert index.describe().count == 0
