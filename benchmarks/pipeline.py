"""What a request costs: beside an empty ASGI app, beside Redis, and with conditions and boosts."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import closing

import httpx
import numpy as np
import orjson

from benchmarks import datasets, redis_peer
from benchmarks.harness import Row, duration, race
from benchmarks.load import as_json
from benchmarks.recommend import as_recommendation, with_ranking_attributes
from benchmarks.server import Server, process, serving
from benchmarks.serving import CHECKED, K, Shop, complete_journey, cpu_of, in_turns, large_shops
from nearfar import Client, Index

RECALL, BEAMS = 0.95, range(K, 400)
WEIGHT, MOST_PER_CATEGORY = 0.01, 2
RULES = {"boost": {"popularity": WEIGHT}, "caps": {"category": MOST_PER_CATEGORY}}

Asking = Callable[[], list[bytes]]


def against_a_bare_app(server: Server, index: Index, shop: Shop) -> Row:
    bodies = list(map(as_recommendation, shop.plain))
    with process("-m", "benchmarks.bare") as bare:
        ours, theirs = in_turns(
            *(cpu_of(one, index, bodies, "recommend") for one in (server, bare))
        )
    work = f"Server CPU for a plain recommendation, {shop.name}"
    peer = f"a bare ASGI app, {duration(theirs)}"
    return Row(work, duration(ours), peer, ours / theirs, 3, at_most=True)


def right_answers(index: Index, shop: Shop, bodies: list[dict]) -> str:
    """How many of the first requests with a boost and a cap get the scores of brute force."""
    rows, right = shop.rows.astype(np.float64), 0
    boosts = WEIGHT * np.array([one["popularity"] for one in shop.attributes])
    for body in bodies[:CHECKED]:
        is_allowed = shop.prices_on_offer < body["where"]["price"]["lt"]
        is_allowed[body["exclude"]] = False
        scores = np.where(is_allowed, rows @ body["like"][0]["vector"] + boosts, -np.inf)
        best, categories = [], []
        for row in np.argsort(-scores):
            category = shop.attributes[row]["category"]
            if category is None or categories.count(category) < MOST_PER_CATEGORY:
                best.append(scores[row])
                categories.append(category)
            if len(best) == K:
                break
        right += np.allclose(index.recommend(**body).scores, best, rtol=1e-9)
    return f"{right} of {CHECKED} equal brute force"


def against_plain(server: Server, index: Index, shop: Shop, has_targets: bool) -> Iterator[Row]:
    plain, full = (list(map(as_recommendation, bodies)) for bodies in (shop.plain, shop.full))
    ruled = [body | RULES for body in full]
    base, *others = in_turns(*(cpu_of(server, index, b, "recommend") for b in (plain, full, ruled)))
    rows = (
        (f"A full recommendation, {shop.name}", 1.4, shop.quality(index)),
        ("The same with a boost and a cap", 2.5, right_answers(index, shop, ruled)),
    )
    for ours, (work, target, quality) in zip(others, rows, strict=True):
        peer, goal = f"a plain one, {duration(base)}", target if has_targets else None
        yield Row(work, duration(ours), peer, ours / base, goal, quality, at_most=True)


def narrowest(
    asking: Callable[[int], Asking], recall: Callable[[list[bytes]], float], label: str
) -> tuple[str, Asking]:
    """The search with the narrowest beam that reaches `RECALL`, and a label for it."""
    beam = BEAMS[bisect_left(BEAMS, RECALL, key=lambda beam: recall(asking(beam)()))]
    return f"{label.format(beam)} ({recall(asking(beam)()):.3f})", asking(beam)


def graph_against_redis(server: Server, client: Client) -> Row:
    """Redis gets its queries as bytes, and nearfar as JSON. Both reply with ids and distances."""
    data = datasets.wordnet()
    index = client.create_index("glosses", data.rows.shape[1], "cosine", methods={"graph": {}})
    index.upsert(range(len(data.rows)), data.rows)
    index.build().wait()
    cosines = data.queries @ data.rows.T
    least = np.partition(cosines, -K)[:, [-K]]

    def recall(ids: list[list[int]]) -> float:
        return float(np.mean(np.take_along_axis(cosines, np.array(ids), 1) >= least))

    def our_recall(replies: list[bytes]) -> float:
        results = (orjson.loads(reply.partition(b"\r\n\r\n")[2]) for reply in replies)
        return recall([[hit["id"] for hit in result["hits"]] for result in results])

    def by_graph(beam: int) -> Asking:
        head = b"POST /v1/indexes/glosses/nearest HTTP/1.1\r\nHost: localhost\r\n"
        options = {"k": K, "method": "graph", "candidates": beam}
        bodies = [as_json({"vector": query} | options) for query in data.queries]
        requests = [b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body) for body in bodies]

        def ask() -> list[bytes]:
            with closing(redis_peer.Link(httpx.URL(server.url).port)) as link:
                return link.ask(requests, lambda reply: reply.endswith(b"}"))

        return ask

    with redis_peer.redis_with(data) as redis:
        peers = dict(
            narrowest(
                lambda beam, key=f"{form}-{links}", flags=flags: redis_peer.searching(
                    redis, data.queries, K, key, "EF", beam, *flags
                ),
                lambda replies: recall(list(map(redis_peer.ids_in, replies))),
                f"Redis `VSIM`, `{' '.join([form, 'M', str(links), 'EF {}', *flags])}`",
            )
            for form, links in redis_peer.LAYOUTS
            for flags in ([], ["NOTHREAD"])
        )
        _, name = min(zip(race(*peers.values(), rounds=3), peers, strict=True))
        label, ask = narrowest(by_graph, our_recall, "`candidates={}`")
        ours, theirs = (len(data.queries) / time for time in race(ask, peers[name], rounds=21))
    index.drop()
    work = f"Nearest 10 by `graph` on one connection, {data.name}"
    peer = f"{name}, {theirs:,.0f} a second"
    return Row(work, f"{ours:,.0f} a second", peer, ours / theirs, 1, label)


def run() -> Iterator[Row]:
    shop = with_ranking_attributes(complete_journey())
    with serving() as server, Client(server.url) as client:
        index = shop.load(client, "shop")
        yield against_a_bare_app(server, index, shop)
        yield from against_plain(server, index, shop, has_targets=False)
        *_, million = large_shops(shop, 10**6)
        yield from against_plain(server, million.load(client, "large"), million, has_targets=True)
        yield graph_against_redis(server, client)
