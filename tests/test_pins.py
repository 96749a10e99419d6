"""What programs and stored data rely on. A change here is a change to a promise."""

import json
from pathlib import Path

import numpy as np

import nearfar
from nearfar_server.storage.backup import restore
from tests.pins.surface import surface
from tests.processes import eventually, local

PINS = Path(__file__).with_name("pins")
DOCUMENTED = set((PINS / "documented.txt").read_text().splitlines())


def test_nothing_that_the_release_documents_has_gone(http):
    assert sorted(DOCUMENTED - surface(http.get("/openapi.json").json())) == []


def test_a_route_or_a_field_that_has_gone_is_noticed(http):
    document = http.get("/openapi.json").json()
    del document["paths"]["/v1/backup"]
    del document["components"]["schemas"]["Deletion"]["properties"]["ids"]
    gone = DOCUMENTED - surface(document)
    assert {"GET /v1/backup", "POST /v1/sets/{name}/items/delete takes ids"} <= gone


def answers(client):
    """Every kind of resource and structure in the stored folder, sealed and fresh."""
    index, seen = client.index("current"), client.filter("seen")
    (job,) = (job for job in client.list_jobs() if job.kind == "join")
    found = {
        "items": index.get([2**63, "Amélie", 3, 4]).ids,
        "where": index.nearest(id=5, where={"shop": {"gte": 2}}).ids,
        "furthest": [
            index.furthest(id=5, method=name).ids for name in ("auto", "ordering", "projections")
        ],
        "lsh": index.annulus(id=5, max_distance=1, method="lsh").ids,
        "sets": [
            hit.id for hit in client.sets("titles").search(text="the cat", threshold=0.2).hits
        ],
        "pairs": [[pair.left, pair.right] for pair in client.join_job(job.id).pairs()],
        "near": seen.check(
            [number * 0x9E3779B97F4A7C15 % 2**64 * 2**64 + 1 for number in range(1095, 1105)]
        ),
        "embedded": client.embedder("short")
        .embed(np.arange(40)[None])
        .astype(float)
        .round(2)
        .tolist(),
    }
    return json.loads(json.dumps(found))


def test_a_data_folder_of_format_1_opens_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("nearfar_server.jobs.runner._KEPT_SECONDS", float("inf"))
    restore(PINS / "format-1.tar.gz", tmp_path)
    with local(tmp_path) as url, nearfar.Client(url) as client:
        # Its structures are of an older edition, so the server builds them anew.
        eventually(lambda: client.index("current").describe().unbuilt < 100)
        assert answers(client) == json.loads((PINS / "format-1.json").read_text())
