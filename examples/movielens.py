"""Film recommendations from a MovieLens folder, through the SDK.

    nearfar serve &
    python examples/movielens.py path/to/ml-latest-small --film "Toy Story"

The data is GroupLens' (https://grouplens.org/datasets/movielens/). See Harper and Konstan,
"The MovieLens Datasets: History and Context".
"""

import argparse
import csv
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nearfar import Client, Hit, Index, NearfarError, NotFoundError

FILMS, USERS = "movielens-films", "movielens-users"
FACTORS, GENRE_WEIGHT = 24, 0.8
LEAST_RATINGS, LIKED = 20, 4.0
MOST_USERS = 5000
"""So many are enough to place the films, and keep the matrix of a large MovieLens set in memory."""

Ratings = dict[int, dict[int, float]]
"""By user, then by film."""


def read(folder: Path) -> tuple[dict[int, dict[str, str]], Ratings]:
    with (folder / "movies.csv").open(encoding="utf-8-sig", newline="") as file:
        films = {int(row["movieId"]): row for row in csv.DictReader(file)}
    ratings: Ratings = defaultdict(dict)
    with (folder / "ratings.csv").open(encoding="utf-8-sig", newline="") as file:
        for row in csv.DictReader(file):
            ratings[int(row["userId"])][int(row["movieId"])] = float(row["rating"])
    return films, ratings


def unit(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-9)


def taste_vectors(ratings: Ratings) -> tuple[list[int], NDArray[np.float32]]:
    """Films that the same people like point the same way."""
    users = list(ratings.values())[:MOST_USERS]
    counts = Counter(film for rated in users for film in rated)
    rows = {film: row for row, film in enumerate(f for f in counts if counts[f] >= LEAST_RATINGS)}
    liking = np.zeros((len(rows), len(users)), np.float32)
    for column, rated in enumerate(users):
        for film in rated.keys() & rows.keys():
            liking[rows[film], column] = max(rated[film] - 2, 0) / len(rated) ** 0.25
    liking = unit(liking)
    directions, strengths, _ = np.linalg.svd(liking - liking.mean(axis=0), full_matrices=False)
    return list(rows), directions[:, :FACTORS] * strengths[:FACTORS] ** 0.5


def load_films(client: Client, films: dict[int, dict[str, str]], ratings: Ratings) -> Index:
    ids, tastes = taste_vectors(ratings)
    genres = sorted({genre for film in films.values() for genre in film["genres"].split("|")})
    kinds = np.array([[genre in films[i]["genres"] for genre in genres] for i in ids], np.float32)
    vectors = np.hstack([unit(tastes), GENRE_WEIGHT * unit(kinds)])
    with suppress(NotFoundError):
        client.index(FILMS).drop()
    index = client.create_index(FILMS, dim=vectors.shape[1], metric="cosine")
    facts = [{"title": films[i]["title"], "genres": films[i]["genres"].split("|")} for i in ids]
    index.upsert(ids, vectors, facts)
    return index


def show(title: str, hits: Iterable[Hit]) -> None:
    print(f"\n{title}")
    for hit in hits:
        facts = hit.attributes or {}
        print(f"  {hit.distance:.2f}  {facts['title']}  [{', '.join(facts['genres'][:3])}]")


def recommend(index: Index, film: int, title: str) -> None:
    nearest = index.nearest(id=film, k=4, with_attributes=True)
    show(f"More of the same as {title}:", nearest.hits[:3])
    # A band from ranks needs no feeling for the scale of the distances.
    ranks = index.profile(id=film).ranks
    low, high = nearest.distances[-1], ranks.get(25, max(ranks.values()))
    band = index.annulus(
        id=film, k=6, min_distance=low, max_distance=high, order="diverse", with_attributes=True
    )
    show("Similar, but not too similar (annulus):", band.hits)
    show("A change of pace (furthest):", index.furthest(id=film, k=4, with_attributes=True).hits)


def like_minded(client: Client, films: dict[int, dict[str, str]], ratings: Ratings) -> None:
    likes = {user: {f for f in rated if rated[f] >= LIKED} for user, rated in ratings.items()}
    with suppress(NotFoundError):
        client.sets(USERS).drop()
    client.create_sets(USERS).upsert(list(likes), map(list, likes.values()))
    fans = Counter(film for liked in likes.values() for film in liked)

    def titles(some: set[int]) -> str:
        return "; ".join(films[f]["title"] for f in sorted(some, key=lambda f: -fans[f])[:3])

    print("\nLike-minded users (join):")
    for pair in client.join(USERS, threshold=0.4).pairs(limit=3):
        one, other = likes[int(pair.left)], likes[int(pair.right)]
        who = f"users {pair.left} and {pair.right}"
        print(f"  {pair.similarity:.2f}  {who} both like {titles(one & other)}")
        if unseen := other - ratings[int(pair.left)].keys():
            print(f"        so user {pair.left} might try {titles(unseen)}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Film recommendations from a MovieLens folder.")
    parser.add_argument("folder", type=Path, help="with movies.csv and ratings.csv")
    parser.add_argument("--film", default="Toy Story", help="a part of a title")
    parser.add_argument("--url", default=os.environ.get("NEARFAR_URL", "http://127.0.0.1:8000"))
    arguments = parser.parse_args()
    films, ratings = read(arguments.folder)
    counts = Counter(film for rated in list(ratings.values())[:MOST_USERS] for film in rated)
    popular = (film for film, count in counts.most_common() if count >= LEAST_RATINGS)
    wanted = arguments.film.casefold()
    film = next((f for f in popular if wanted in films[f]["title"].casefold()), None)
    if film is None:
        sys.exit(f"No film with {LEAST_RATINGS} ratings has {arguments.film!r} in its title.")
    with Client(arguments.url, os.environ.get("NEARFAR_API_KEY")) as client:
        recommend(load_films(client, films, ratings), film, films[film]["title"])
        like_minded(client, films, ratings)


if __name__ == "__main__":
    try:
        main()
    except (NearfarError, OSError) as error:
        sys.exit(f"Error: {error}")
