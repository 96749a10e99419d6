"""Whole recommendations over HTTP: beside `implicit`, beside Qdrant, and in their hard cases."""

from collections.abc import Callable, Iterator, Sequence

import httpx
import numpy as np
from implicit.als import AlternatingLeastSquares
from scipy.sparse import csr_matrix

from benchmarks import datasets, qdrant_peer
from benchmarks.harness import Row, duration, race, seconds, speed_row
from benchmarks.load import as_json, send
from benchmarks.server import Server, serving
from benchmarks.serving import CHECKED, K, Shop, complete_journey, cpu_of, in_turns, route
from nearfar import Client, Index
from nearfar_engine import Query, Segment, search

USERS, EXAMPLES, AVOIDED, HISTORY, NEAREST_AVOIDED = 1000, 20, 50, 5000, 10_000


def with_ranking_attributes(shop: Shop) -> Shop:
    """Adds each product's log sales, and a `maker` that is the same for 95% of the products."""
    sales, rng = np.log1p(datasets.purchases().getnnz(axis=0)), np.random.default_rng(0)
    makers = np.where(rng.random(len(sales)) < 0.95, 0, rng.integers(1, 500, len(sales)))
    extras = zip(shop.attributes, sales.round(3).tolist(), makers.tolist(), strict=True)
    attributes = [one | {"popularity": sold, "maker": maker} for one, sold, maker in extras]
    return Shop(shop.name, shop.rows, attributes, shop.users)


def agreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    return (
        f"the same ten in order for {(ours == theirs).all(axis=1).sum():,} of {len(ours):,} users"
    )


def against_implicit(server: Server, index: Index, shop: Shop) -> Iterator[Row]:
    """Each user has seen the products of their own basket."""
    users, seen = shop.users[:USERS], datasets.purchases()[datasets.query_baskets()[:USERS]]
    model = AlternatingLeastSquares(factors=users.shape[1], num_threads=1)
    model.user_factors, model.item_factors = users, shop.rows

    def in_batches_of(size: int) -> Callable[[], list]:
        runs = [(some, seen[some]) for some in np.array_split(np.arange(USERS), USERS // size)]
        return lambda: [model.recommend(some, own, K)[0] for some, own in runs]

    peers = {f"`implicit`, {size} users a call": in_batches_of(size) for size in (100, USERS)}
    pairs = zip(users, np.split(seen.indices, seen.indptr[1:-1]), strict=True)
    body = as_json({"queries": [{"like": [{"vector": v}], "exclude": own} for v, own in pairs]})

    def by_sdk() -> np.ndarray:
        return index.recommend_batch(users, seen=seen).arrays()[0]

    quality = agreement(by_sdk(), in_batches_of(USERS)()[0])
    with httpx.Client() as http:
        url, work = route(server, index, "recommend/batch"), f"A batch of {USERS:,} users"

        def by_http() -> None:
            http.post(url, content=body).raise_for_status()

        yield speed_row(f"{work} with their own exclusions", by_http, peers, USERS, 2, quality)
    yield speed_row("The same through the SDK, from and to arrays", by_sdk, peers, USERS, None, "")


def on_movielens(client: Client) -> Row:
    ratings = datasets.located("ml-latest-small/ratings.csv", "get ml-latest-small from GroupLens")
    pairs = np.loadtxt(ratings, np.int64, delimiter=",", skiprows=1, usecols=(0, 1)).T
    (_, users), (films, columns) = (np.unique(ids, return_inverse=True) for ids in pairs)
    seen = csr_matrix((np.ones(len(users), np.float32), (users, columns)))
    model, index = datasets.factorise(seen), client.create_index("films", 64, "dot")
    model.num_threads = 1
    index.upsert(films, model.item_factors)
    index.build().wait()

    def ours() -> np.ndarray:
        return index.recommend_batch(model.user_factors, seen=seen, item_ids=films).arrays()[0]

    def theirs() -> np.ndarray:
        return films[model.recommend(np.arange(seen.shape[0]), seen, K)[0]]

    work, quality = "The same for all of ml-latest-small", agreement(ours(), theirs())
    return speed_row(work, ours, {"`implicit`": theirs}, seen.shape[0], None, quality)


def histories(count: int, size: int) -> list[list[int]]:
    """Random products of random baskets that have so many."""
    baskets, rng = datasets.purchases(), np.random.default_rng(1)
    large = rng.choice(np.flatnonzero(baskets.getnnz(axis=1) >= size), count, replace=False)
    return [rng.choice(baskets[one].indices, size, replace=False).tolist() for one in large]


def against_qdrant(server: Server, index: Index, shop: Shop) -> Row:
    likes = histories(CHECKED, EXAMPLES)
    bodies = [{"like": like, "combine": "any", "k": K} for like in likes]
    with qdrant_peer.shard_of(shop.rows, shop.attributes) as shard:
        best_score = qdrant_peer.recommending(shard, shop.rows, likes, K)
        ours, theirs = in_turns(
            lambda: 1 / send(route(server, index, "recommend"), bodies, seconds=1).rate,
            lambda: seconds(best_score) / CHECKED,
        )
        answers = [index.recommend(**body).ids for body in bodies], best_score()
    recalls = [recall_of_any(shop.rows, likes, found) for found in answers]
    peer = f"Qdrant's exact best score without HTTP, {duration(theirs)}"
    quality = "recall {:.3f}; the peer's {:.3f}".format(*recalls)
    return Row(f"`any` of {EXAMPLES} examples", duration(ours), peer, theirs / ours, 10, quality)


def recall_of_any(rows: np.ndarray, likes: Sequence[list], answers: Sequence[list]) -> float:
    rows, right = rows.astype(np.float64), 0
    for like, ids in zip(likes, answers, strict=True):
        scores = (rows @ rows[like].T).max(axis=1)
        scores[like] = -np.inf
        right += np.count_nonzero(scores[ids] >= np.partition(scores, -K)[-K])
    return right / (K * len(likes))


def as_recommendation(body: dict) -> dict:
    return {"like": [{"vector": body["vector"]}]} | {k: body[k] for k in body if k != "vector"}


def all_constraints(server: Server, index: Index, shop: Shop) -> Row:
    """The avoided items are the user's ten best, and forty others that they have seen."""
    rules = {"boost": {"popularity": 0.01}, "caps": {"category": 2}, "spacing": 0.1}
    bodies = [
        as_recommendation(body)
        | rules
        | {"avoid": {"ids": body["exclude"][:AVOIDED], "within": 0.15}}
        for body in shop.full
    ]
    ours, full = in_turns(
        cpu_of(server, index, bodies, "recommend"), cpu_of(server, index, shop.full)
    )
    pairs = zip(bodies[:CHECKED], shop.full, strict=False)
    new = [
        set(index.recommend(**one).ids) - set(index.nearest(**other).ids) for one, other in pairs
    ]
    work = f"Server CPU for a full request with `avoid` ({AVOIDED} ids), `boost`, `caps`, `spacing`"
    quality = f"the rules replace {np.mean(list(map(len, new))):.1f} of the ten hits"
    peer = f"the full request, {duration(full)}"
    return Row(work, duration(ours), peer, ours / full, 3, quality, at_most=True)


def hard_requests(shop: Shop) -> dict[str, list[dict]]:
    rng, plain = np.random.default_rng(2), list(map(as_recommendation, shop.plain[:32]))
    long = [rng.choice(len(shop.rows), HISTORY, replace=False) for _ in plain]
    pairs, history = list(zip(plain, long, strict=True)), f"{HISTORY:,} ids"
    any_of = {"combine": "any"}
    return {
        "one maker has 95% of the items, under a cap of 1": [
            body | {"caps": {"maker": 1}} for body in plain
        ],
        "an `avoid` removes every item": [
            body | {"avoid": {"ids": [0], "within": 2}} for body in plain
        ],
        "a boost by price outweighs the distances": [
            body | {"boost": {"price": 1000}} for body in plain
        ],
        f"{history} in `exclude`": [body | {"exclude": ids} for body, ids in pairs],
        f"{history} in `avoid`": [
            body | {"avoid": {"ids": ids, "within": 0.15}} for body, ids in pairs
        ],
        f"{history} in `like`, by their mean": [{"like": ids} for ids in long],
        f"{history} in `like`, by `any`": [{"like": ids} | any_of for ids in long],
        f"`furthest` from `any` of {EXAMPLES} examples": [
            {"like": ids, "order": "furthest"} | any_of for ids in histories(32, EXAMPLES)
        ],
        f"`furthest` from `any` of {history}": [
            {"like": ids, "order": "furthest"} | any_of for ids in long
        ],
    }


def avoiding_the_nearest(shop: Shop) -> list[dict]:
    """For a cosine index: like an item, but none of its 10,000 nearest."""
    directions, bodies = shop.rows / np.linalg.norm(shop.rows, axis=1, keepdims=True), []
    for (item,) in histories(32, 1):
        within = np.sort(1 - directions @ directions[item])[NEAREST_AVOIDED].item()
        bodies.append({"like": [item], "avoid": {"ids": [item], "within": within}})
    return bodies


def hard_case(server: Server, index: Index, shop: Shop, work: str, bodies: list[dict]) -> Row:
    unbuilt = [Segment.of(shop.rows, index.describe().metric)]

    def one_scan() -> float:
        return race(lambda: search(unbuilt, shop.users[:1], Query(k=K)), rounds=101)[0]

    ours, scan = in_turns(cpu_of(server, index, bodies, "recommend"), one_scan, rounds=5)
    peer = f"one brute-force scan in process, {duration(scan)}"
    return Row(f"Server CPU: {work}", duration(ours), peer, ours / scan, None, at_most=True)


def run() -> Iterator[Row]:
    shop = with_ranking_attributes(complete_journey())
    with serving(NEARFAR_THREADS="1") as server, Client(server.url) as client:
        index = shop.load(client, "shop")
        yield from against_implicit(server, index, shop)
        yield on_movielens(client)
        yield against_qdrant(server, index, shop)
        yield all_constraints(server, index, shop)
        by_cosine = shop.load(client, "cosine", "cosine")
        work = f"an `avoid` removes the nearest {NEAREST_AVOIDED:,}, under `cosine`"
        yield hard_case(server, by_cosine, shop, work, avoiding_the_nearest(shop))
        requests = hard_requests(shop)
        for work, bodies in requests.items():
            yield hard_case(server, index, shop, work, bodies)
        work = f"{HISTORY:,} ids in `like`, by `any`"
        yield hard_case(server, by_cosine, shop, f"{work}, under `cosine`", requests[work])
