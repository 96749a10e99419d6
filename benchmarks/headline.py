"""The short table at the top of docs/benchmarks.md, taken from the suites' tables below it."""

import re

from benchmarks.tables import read_table, replace_table

SEARCH_SETTINGS = re.compile(r"`\w+=")
HEADLINES = (
    # What the row shows, its suite, and the start of its name in that suite's table.
    (
        "An exact request over HTTP, with 200 seen items and three conditions",
        "serving",
        "Full requests on one connection",
    ),
    ("Exact top 10 of 1,000 users over HTTP, 68,500 items", "recommend", "A batch of 1,000"),
    ("The same for 610 users and 9,700 items", "recommend", "The same for all of ml-latest-small"),
    ("Exact best matches for any of 20 examples, over HTTP", "recommend", "`any` of 20 examples"),
    (
        "Exact nearest 10 among 68,500 ALS factors, with the peer at recall 0.95",
        "nearest",
        "Nearest 10, at recall 0.95, one query, Complete Journey",
    ),
    (
        "Exact nearest 10 among 117,000 text embeddings",
        "nearest",
        "Nearest 10, exact, one query, WordNet",
    ),
    (
        "The same at a guaranteed recall of 0.95, in batches",
        "nearest",
        "Nearest 10, at recall 0.95, batches of 256, WordNet",
    ),
    (
        "The same by `graph` at a measured recall of 0.95, in batches",
        "nearest",
        "Nearest 10 by `graph`, batches of 256, WordNet",
    ),
    (
        "Exact furthest 10 among those embeddings",
        "furthest",
        "Exact furthest 10, one query, WordNet",
    ),
    ("The same at a guaranteed recall of 0.95", "furthest", "Furthest 10 at recall 0.95, one"),
    (
        "Exact annulus query among those embeddings",
        "annulus",
        "Nearest 10 in the band from rank 50 to 250, exact",
    ),
    (
        "The same at a guaranteed recall of 0.9",
        "annulus",
        "Nearest 10 in the band from rank 50 to 250, recall",
    ),
    ("Exact top-20 join of 68,500 products as sets", "topk", "Top 20 by cosine, products as sets"),
    ("Exact top-20 join of their vectors", "topk", "Top 20 by cosine, products' vectors"),
    ("Threshold join of 117,000 texts at recall 0.9", "joins", "Join at 0.5, recall 0.9, WordNet"),
    ("A check against a million 256-bit hashes", "filters", "10⁶ × 256 bits, r = 8, one query"),
)


def headline(label: str, suite: str, work: str) -> str:
    """If the suite compares this work with several peers, the fastest of them is shown."""
    rows = [row for row in read_table(suite) if row["Work"].startswith(work)]
    if not rows:
        raise LookupError(f"the table of `{suite}` has no row that starts with {work!r}")
    row = min(rows, key=lambda row: float(row["Ratio"].removesuffix("×")))
    *details, _time = row["Peer"].split(", ")
    peer = ", ".join(detail for detail in details if not SEARCH_SETTINGS.match(detail))
    return f"| {label} | {peer} | {row['Ratio']} |"


def publish_headlines() -> None:
    header = ["| Work | Fastest peer | nearfar's speed |", "|---|---|---|"]
    replace_table("headline", [*header, *(headline(*entry) for entry in HEADLINES)])
