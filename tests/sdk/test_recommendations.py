import asyncio

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nearfar import AsyncClient, InvalidRequestError

RNG = np.random.default_rng(0)
ITEMS, USERS = RNG.standard_normal((300, 6), np.float32), RNG.standard_normal((25, 6), np.float32)
SEEN = sparse.csr_array(RNG.random((25, 300)) < 0.3)
PRODUCTS = np.where(SEEN.toarray(), -np.inf, USERS.astype(float) @ ITEMS.T.astype(float))
BEST = np.argsort(-PRODUCTS)[:, :10]


@pytest.fixture(scope="module")
def index(client):
    made = client.create_index("sdk-recommended", 6, "dot")
    made.upsert(range(300), ITEMS, pd.DataFrame({"shop": np.arange(300) % 3, "score": 1}))
    return made


def test_a_user_matrix_and_seen_items_give_arrays(index, url):
    ids, scores = index.recommend_batch(USERS, seen=SEEN, batch_size=7).arrays()
    assert (ids.dtype, ids.tolist()) == (np.int64, BEST.tolist())
    assert scores == pytest.approx(np.take_along_axis(PRODUCTS, BEST, axis=1))

    async def awaited():
        async with AsyncClient(url) as client:
            own, lists = client.index(index.name), SEEN.tolil().rows
            batch = await own.recommend_batch(pd.DataFrame(USERS), seen=lists, exclude=BEST[0, :1])
            return batch[0].ids[:9], (await own.recommend(vector=USERS[0], exclude=SEEN[[0]])).ids

    assert asyncio.run(awaited()) == (BEST[0, 1:].tolist(), BEST[0].tolist())


def test_item_ids_name_the_columns_and_short_answers_are_padded(client, name):
    named, labels = client.create_index(name, 6, "dot"), pd.Index([f"p{n}" for n in range(300)])
    named.upsert(labels, ITEMS)
    ids, _ = named.recommend_batch(USERS, seen=SEEN, item_ids=labels).arrays()
    assert ids.tolist() == labels.to_numpy()[BEST].tolist()
    ids, scores = named.recommend_batch(
        [{"like": ["p1"], "only": ["p2"]}, {"like": ["x"]}], k=2
    ).arrays()
    assert (ids.tolist(), np.isnan(scores).tolist()) == (
        [["p2", None], [None, None]],
        [[False, True], [True, True]],
    )
    assert named.recommend_batch([]).arrays()[0].shape == (0, 0)


def test_examples_take_the_forms_of_ids_and_of_vectors(index):
    expected = index.recommend([4, 9]).hits
    one_row = sparse.csr_array(np.isin(np.arange(300), [4, 9])[None])
    for like in (pd.Series([4.0, 9.0]), pd.DataFrame({"id": [4, 9]}), one_row, [{"id": 4.0}, 9]):
        assert index.recommend(like).hits == expected
    for like in (ITEMS[[4, 9]], pd.Series(list(ITEMS[[4, 9]])), [{"vector": ITEMS[4]}, ITEMS[9]]):
        assert index.recommend(like, exclude=[4, 9]).hits == expected
    weighted = pd.DataFrame({"id": [4, 9], "weight": [1, 3.0]})
    assert index.recommend(weighted).hits == index.recommend([4, 9, 9, 9]).hits
    options = {"boost": pd.Series({"shop": 9.0}), "caps": pd.Series({"shop": 1})}
    batch = index.recommend_batch([{"vector": USERS[0]}], **options)
    assert [item % 3 for item in batch[0].ids] == [2, 1, 0]


def test_results_become_frames(index):
    options = {"k": 2, "combine": "any", "with_attributes": True, "caps": {"shop": 1}}
    batch = index.recommend_batch(
        [{"like": [1, 2]}, {"like": [3], "caps": None, "k": 4}], **options
    )
    frame = pd.DataFrame(batch.records())
    assert list(frame) == [
        "query",
        "id",
        "distance",
        "score",
        "because",
        "shop",
        "attributes.score",
    ]
    assert frame["query"].tolist() == [0, 0, 1, 1, 1, 1]
    assert frame[2:].drop(columns="query").to_dict("records") == batch[1:][0].records()
    assert batch[1].arrays()[1].tolist() == [-distance for distance in batch[1].distances]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: one.recommend(), "give exactly one of `like` and `vector`"),
        (lambda one: one.recommend(USERS[0]), r"for one vector, write `like=\[vector\]`"),
        (lambda one: one.recommend([{"id": 1, "weight": np.nan}]), r"like\[0\].weight"),
        (lambda one: one.recommend([1], avoid=[2]), 'avoid: expected {"ids"'),
        (lambda one: one.recommend([1], boost={"shop": np.inf}), "boost.shop"),
        (lambda one: one.recommend_batch(USERS, exclude=SEEN), "one row per query, use `seen`"),
        (lambda one: one.recommend_batch(USERS[:3], seen=SEEN), "seen: expected 3 rows"),
        (lambda one: one.recommend_batch(USERS, seen=SEEN.toarray()), "seen: these look like"),
        (lambda one: one.recommend_batch(USERS, seen=SEEN, item_ids=[1]), "item_ids: expected"),
        (lambda one: one.recommend_batch([{"like": [1]}, {"like": [0.5]}]), r"queries\[1\].like"),
        (
            lambda one: one.recommend_batch([{"like": [1]}] * 5 + [{}], batch_size=2),
            r"queries\[5\].like: this field is required",
        ),
    ],
)
def test_a_bad_argument_is_named(index, call, message):
    with pytest.raises(InvalidRequestError, match=message):
        call(index)


@pytest.mark.parametrize("other_id", [3, -1, "sku-1", "01", 2**64 - 1])
def test_column_numbers_stand_for_ids_only_if_all_ids_are_such_numbers(client, name, other_id):
    index, seen = client.create_index(name, 1), sparse.csr_array([[1, 0, 0]])
    index.upsert([0, "1", 2, other_id], [[0], [1], [2], [3]])
    calls = [
        lambda: index.recommend_batch([[0]], seen=seen)[0],
        lambda: index.recommend(vector=[0], exclude=seen),
        lambda: index.recommend(seen),
        lambda: index.recommend(vector=[0], avoid={"ids": seen, "within": 0}),
        lambda: index.nearest([0], exclude=seen),
    ]
    for call in calls:
        with pytest.raises(InvalidRequestError, match="not all ids are integers below 3"):
            call()
    index.delete([other_id])
    assert [call().ids for call in calls] == [["1", 2]] * len(calls)


def test_a_series_of_weights_is_not_taken_for_ids(client, name):
    index = client.create_index(name, 1)
    index.upsert(range(5), [[n] for n in range(5)])
    views = pd.DataFrame({"user": [7, 7, 7], "movieId": [4, 4, 3], "at": list("abc")})
    for weights in (views["movieId"].value_counts(), pd.Series({"boot": 3, "tent": 1})):
        with pytest.raises(InvalidRequestError, match="the columns `id` and `weight`"):
            index.recommend(weights)
    for ids in (views.set_index("user")["movieId"], views.set_index("at")["movieId"]):
        assert index.recommend(ids).ids == [2, 1, 0]
