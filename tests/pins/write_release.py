"""What `release-1-folder.tar.gz` and `release-1-backup.tar.gz` hold, and how they were made.

Commit 5358b80 ran this file, with `python write_release.py FOLDER` and its own code on the path.
The folder is that of a server that was killed, so it has a write-ahead log. Neither is rewritten.
"""

import gzip
import sys
import tarfile
import tempfile
from pathlib import Path

import httpx

from nearfar import Client
from tests.processes import server

SEALED, FRESH, DELETED = range(1200), range(1190, 1230), range(5, 15)


def vector(number):
    return [number % 37, number % 11, 1]


def attributes(number):
    """The long text gives the release's inverted index a file of its own."""
    day = f"2024-03-{number % 28 + 1:02}T12:00:00+02:00"
    return {"price": number / 4, "shop": {"city": "ÅB"[number % 2]}, "added": day} | {
        "tags": ["a", "b", None][: number % 4],
        "text": f"{'x' * 250}{number}",
    }


def tokens(number):
    return [number, f"t{number % 7}"]


def fill(client):
    index, sets = client.create_index("shop", 3), client.create_sets("history")
    for numbers in (SEALED, FRESH):
        index.upsert(numbers, list(map(vector, numbers)), list(map(attributes, numbers)))
        sets.upsert(numbers, list(map(tokens, numbers)))
        for handle in (index, sets):
            handle.delete(DELETED if numbers is FRESH else DELETED[:5])
            while numbers is SEALED and handle.describe().unbuilt:
                pass


if __name__ == "__main__":
    target = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        with server(folder) as running, Client(running.url) as client:
            fill(client)
            backup = httpx.get(f"{running.url}/v1/backup").raise_for_status().content
        (target / "release-1-backup.tar.gz").write_bytes(gzip.compress(backup))
        with tarfile.open(target / "release-1-folder.tar.gz", "w:gz") as archive:
            archive.add(folder, ".")
