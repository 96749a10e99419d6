"""From MovieLens ratings to a served recommender. docs/tutorial.md explains each step.

    pip install -e ".[tutorial]"
    nearfar serve    # in another terminal
    python examples/movielens.py path/to/ml-latest-small --plot quality.png

The data is GroupLens' (https://grouplens.org/datasets/movielens/). See Harper and Konstan,
"The MovieLens Datasets: History and Context".
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from implicit.als import AlternatingLeastSquares
from movielens_quality import measure_options, plot
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

from nearfar import Client, NearfarError

parser = argparse.ArgumentParser(description="From MovieLens ratings to a served recommender.")
parser.add_argument("folder", type=Path, help="the folder with movies.csv and ratings.csv")
parser.add_argument("--film", default="Toy Story", help="part of a title, to show similar films")
parser.add_argument("--plot", type=Path, help="save a plot of the quality measures in this file")
default_url = os.environ.get("NEARFAR_URL", "http://127.0.0.1:8000")
parser.add_argument("--url", default=default_url, help="the server's address")
arguments = parser.parse_args()
folder, title = arguments.folder, arguments.film

for name in ("movies.csv", "ratings.csv"):
    if not (folder / name).is_file():
        parser.error(f"there is no {name} in {folder}")
try:
    client = Client(arguments.url, os.environ.get("NEARFAR_API_KEY"))
    client.list_aliases()  # Fail early if there is no server.
except NearfarError as error:
    sys.exit(f"Error: {error}")

# 1. Read the ratings

films = pd.read_csv(folder / "movies.csv", index_col="movieId")
films["genres"] = films["genres"].str.split("|")
films["kind"] = "film"
films["stock"] = 3  # MovieLens has no stock, so we pretend to rent out three discs of each.

ratings = pd.read_csv(folder / "ratings.csv")
is_recent = ratings.groupby("userId")["timestamp"].rank(method="first", pct=True) > 0.8
past, recent = ratings[~is_recent], ratings[is_recent]
print(f"{len(films):,} films, {len(past):,} past ratings and {len(recent):,} recent ones")

# 2. Train ALS factors


def train(ratings: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The factors of the users and of the films, each indexed by id."""
    liked = ratings[ratings["rating"] >= 4]
    rows, user_ids = pd.factorize(liked["userId"])
    columns, film_ids = pd.factorize(liked["movieId"])
    with threadpool_limits(1, "blas"):  # implicit runs threads of its own.
        model = AlternatingLeastSquares(factors=32, regularization=30, alpha=5, random_state=0)
        model.fit(csr_matrix((np.ones(len(liked)), (rows, columns))), show_progress=False)
    return pd.DataFrame(model.user_factors, user_ids), pd.DataFrame(model.item_factors, film_ids)


user_factors, film_factors = train(past)
print(f"Factors for {len(user_factors):,} users and {len(film_factors):,} films")

# 3. Serve the factors


def publish(user_factors: pd.DataFrame, film_factors: pd.DataFrame) -> None:
    """Fill a new index, switch the alias to it, and delete the index that it replaces."""
    name = f"movielens-{time.time_ns()}"
    index = client.create_index(name, dim=film_factors.shape[1], metric="dot")
    index.upsert(film_factors.index, film_factors, films.loc[film_factors.index])
    index.upsert([f"user-{user}" for user in user_factors.index], user_factors)
    index.build().wait()

    previous = client.list_aliases().get("movielens")
    client.set_alias("movielens", name)
    if previous:
        client.index(previous).drop()


publish(user_factors, film_factors)
live = client.index("movielens")
print(f"Serving {live.count({'kind': 'film'}):,} films")

# 4. Store each user's history as a set


def store_history(ratings: pd.DataFrame) -> int:
    seen = ratings.groupby("userId")["movieId"].agg(list)
    return client.create_sets("movielens-history").upsert(seen.index, seen)


print(f"Histories of {store_history(past):,} users")

# 5. Recommend


def for_user(user: int) -> dict:
    """The request for a user's best films that are in stock and that they have not seen."""
    return {
        "like": [f"user-{user}"],
        "exclude": {"sets": "movielens-history", "id": user},
        "where": {"kind": "film", "stock": {"gt": 0}},
    }


def show(heading: str, request: dict) -> list:
    result = live.recommend(**request, k=5, with_attributes=["title", "genres"])
    print(f"\n{heading}")
    for hit in result.hits:
        print(
            f"  {hit.score:.2f}  {hit.attributes['title']}: {', '.join(hit.attributes['genres'])}"
        )
    return result.ids


user = user_factors.index[0]
best = show(f"For user {user}:", for_user(user))

# 6. Vary the list

variety = {
    "avoid": {"ids": {"sets": "movielens-history", "id": user}, "within": 0.1},
    "spacing": 0.3,
    "caps": {"genres": 2},
}
show(
    "No near copy of a seen film, no two alike, and at most two per genre:",
    for_user(user) | variety,
)

# 7. Update the stock

films.loc[best[0], "stock"] = 0
live.update([best[0]], [{"stock": 0}])
show(f"After the last disc of {films.loc[best[0], 'title']} is rented out:", for_user(user))

# 8. Find the similar films of every film

job = client.join("movielens", k=5, measure="cosine", left_where={"kind": "film"})
similar = pd.DataFrame(job.pairs())
similar["title"] = similar["right"].map(films["title"])

titles = films.loc[film_factors.index, "title"]
matches = titles[titles.str.contains(title, case=False, regex=False)].sort_index()
if matches.empty:
    print(f"\nNo film that is served has {title!r} in its title.")
else:
    print(f"\nSimilar to {matches.iloc[0]}, from a table of {len(similar):,} pairs:")
    rows = similar[similar["left"] == matches.index[0]]
    print(rows[["similarity", "title"]].round(2).to_string(index=False))

# 9. Measure what the options buy

held_out = recent[(recent["rating"] >= 4) & recent["userId"].isin(user_factors.index)]
requests = {user: for_user(user) for user in held_out["userId"].unique()}
quality = measure_options(live, requests, past, held_out, film_factors)
print(f"\nThe top 10 of {len(requests):,} users, against the films that they liked later:")
print(quality.round(3).to_string(index=False))

# 10. Retrain every night

publish(*train(ratings))
store_history(ratings)
show(f"For user {user}, from the new model:", for_user(user))
client.close()

if arguments.plot:
    plot(quality, arguments.plot)
