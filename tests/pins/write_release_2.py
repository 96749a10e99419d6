"""What the files `release-2-*` hold, and how they were made. None of them is rewritten.

Each step ran as `python write_release_2.py STEP DATA TARGET`, with that commit's code on the path:

1. Commit 5358b80 wrote collections of texts into the empty folder DATA, and their backup.
2. Commit d4251e9 opened that folder, added every kind of resource, and saved a backup, an export
   and its own answers. It was then killed, so the folder has a write-ahead log.
"""

import gzip
import json
import sys
import tarfile
from dataclasses import asdict
from pathlib import Path

import httpx
import numpy as np

from nearfar import Client
from tests.processes import server

HEART, SKULL = "\u2764\ufe0f", "\u2620\ufe0f"
TOKENIZERS = {"old-words": {"kind": "words"}, "old-grams": {"kind": "qgrams", "q": 1}}
SEALED, FRESH = range(1100), range(1090, 1120)
CODES = [number * 0x9E3779B97F4A7C15 % 2**64 << 128 | number for number in range(1, 120)]


def text(number):
    return [HEART, SKULL, f"I {HEART} caf\u00e9 {number}", f"plain {number}"][number % 4]


def attributes(number):
    offers = [{"store": store, "stock": (number + store) % 3} for store in range(number % 3)]
    return {"price": number / 4, "code": str(number % 9), "offers": offers, "shop.city": "\u00c5s"}


def wait_until_built(handle):
    while handle.describe().unbuilt:
        pass


def write_texts(client):
    for name, tokenizer in TOKENIZERS.items():
        sets = client.create_sets(name, tokenizer)
        sets.upsert(SEALED, texts=list(map(text, SEALED)))
        wait_until_built(sets)
        sets.upsert(FRESH, texts=list(map(text, FRESH)))
        sets.upsert(["listed"], [[HEART, 7]])
        sets.delete([4, 5])


def write_everything(client):
    client.create_embedder("short", 6, 3)
    index = client.create_index("shop", 3, "dot", methods={"graph": {"degree": 4}})
    sets = client.create_sets("history", {"kind": "words", "n": 2})
    for numbers in (SEALED, FRESH):
        own = list(map(attributes, numbers))
        index.upsert(numbers, [[n % 37, n % 11, 1] for n in numbers], own)
        sets.upsert(numbers, attributes=own, texts=[f"a {n % 7} b {n}" for n in numbers])
        for handle in (index, sets):
            if numbers is SEALED:
                wait_until_built(handle)
            handle.update(numbers[::10], set={"sale": True}, unset=["code"])
            handle.delete(numbers[3:6])
        if numbers is SEALED:
            index.build().wait()  # This stores the updates as a layer.
    index.upsert([0], [[5, 5, 5]])  # In format 2, this clears the item's attributes.
    client.index("shop").update([1], vectors=[[7, 7, 7]])
    client.set_alias("live", "shop")
    client.create_index("wide", embedder="short").upsert(["a", 2**63], np.eye(6)[:2])
    client.create_filter("overfull", bits=192, radius=1, capacity=10, c=8).add(CODES[:100])
    client.sets("old-words").update([2], set={"seen": 1})
    client.join("history", k=1, left_where={"price": {"lt": 3}}).wait()


def answers(client):
    index, sets = client.index("live"), client.sets("history")
    (job,) = (job for job in client.list_jobs() if job.kind == "join")
    found = {
        "items": [
            handle.list_items(**options).records()
            for handle, options in [
                (index, {"with_vectors": True}),
                (client.index("wide"), {"with_vectors": True}),
                (sets, {"with_sets": True}),
                (client.sets("old-words"), {}),
            ]
        ],
        "texts": client.sets("old-grams").list_items(with_sets=True).texts,
        "hits": index.recommend([7], where={"sale": True}, boost={"price": 0.5}).ids,
        "graph": [index.describe().methods, index.nearest([1, -9, 0], method="graph").distances],
        "search": sets.search(text="a 3 b 10").ids,
        "pairs": list(map(asdict, client.join_job(job.id).pairs())),
        "near": client.filter("overfull").check(CODES),
        "embedded": client.embedder("short").embed(np.eye(6)).round(3),
    }
    return json.loads(json.dumps(found, default=np.ndarray.tolist))


if __name__ == "__main__":
    step, folder, target = sys.argv[1], sys.argv[2], Path(sys.argv[3])
    with server(folder) as running, Client(running.url) as client:
        write_texts(client) if step == "1" else write_everything(client)
        backup = httpx.get(f"{running.url}/v1/backup").raise_for_status().content
        name = "release-1-texts.tar.gz" if step == "1" else "release-2-backup.tar.gz"
        (target / name).write_bytes(gzip.compress(backup))
        if step == "2":
            client.index("shop").export(target / "release-2-export.parquet")
            given = json.dumps(answers(client)).encode()
            (target / "release-2-answers.json.gz").write_bytes(gzip.compress(given))
    if step == "2":
        with tarfile.open(target / "release-2-folder.tar.gz", "w:gz") as archive:
            archive.add(folder, ".")
