"""How `avoid`, `spacing` and `diversity` change accuracy, variety and coverage in movielens.py."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nearfar import Index

K = 10
SETTINGS = {
    "avoid": (0.05, 0.1, 0.15, 0.2),
    "spacing": (0.1, 0.2, 0.3, 0.4, 0.5),
    "diversity": (0.2, 0.4, 0.6, 0.8),
}
ALL_THREE = {"avoid": 0.1, "spacing": 0.3, "diversity": 0.4}
PANELS = {
    "variety": "variety: mean cosine distance within a list",
    "genres": "distinct genres in a list",
    "coverage": "coverage: share of the films in any list",
}


def with_options(request: dict, options: dict[str, float]) -> dict:
    """`options["avoid"]` is the radius. The ids to avoid are the history, taken from `exclude`."""
    if "avoid" in options:
        options = options | {"avoid": {"ids": request["exclude"], "within": options["avoid"]}}
    return request | options


def mean_cosine_distance(vectors: np.ndarray) -> float:
    if len(vectors) < 2:
        return np.nan
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return 1 - (unit @ unit.T)[np.triu_indices(len(unit), 1)].mean()


def measures(
    lists: pd.Series, liked_later: pd.Series, factors: pd.DataFrame, genres: pd.Series
) -> dict[str, float]:
    """`lists` and `liked_later` hold film ids for each user. Each user counts equally."""
    recalls = [len(liked & set(lists[user])) / len(liked) for user, liked in liked_later.items()]
    return {
        "recall@10": np.mean(recalls),
        "variety": lists.map(lambda ids: mean_cosine_distance(factors.loc[ids].to_numpy())).mean(),
        "genres": lists.map(lambda ids: len(set().union(*genres.loc[ids]))).mean(),
        "coverage": lists.explode().nunique() / len(factors),
    }


def measure_options(
    index: Index,
    requests: dict[int, dict],
    held_out: pd.DataFrame,
    factors: pd.DataFrame,
    genres: pd.Series,
) -> pd.DataFrame:
    """A row for the plain requests, one for each setting of an option, and one for all three."""
    liked_later = held_out.groupby("userId")["movieId"].agg(set)

    def row(option: str, options: dict[str, float]) -> dict:
        queries = [with_options(request, options) for request in requests.values()]
        lists = pd.Series([one.ids for one in index.recommend_batch(queries, k=K)], list(requests))
        setting = ", ".join(map(str, options.values()))
        return {"option": option, "setting": setting} | measures(
            lists, liked_later, factors, genres
        )

    alone = [row(option, {option: value}) for option in SETTINGS for value in SETTINGS[option]]
    return pd.DataFrame([row("none", {}), *alone, row("all three", ALL_THREE)])


def plot(quality: pd.DataFrame, path: Path) -> None:
    """Each option is a curve that starts at the plain request, labelled with its settings."""
    figure = Figure((12, 3.9), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for panel, (measure, label) in zip(panels, PANELS.items(), strict=True):
        for option in SETTINGS:
            curve = quality[quality["option"].isin(["none", option])]
            (line,) = panel.plot(curve[measure], curve["recall@10"], ".-", label=option)
            for setting, x, y in curve[["setting", measure, "recall@10"]].to_numpy():
                style = {"textcoords": "offset points", "fontsize": 8, "color": line.get_color()}
                panel.annotate(setting, (x, y), (3, 3), **style)
        for option, marker in (("none", "ko"), ("all three", "k*")):
            point = quality[quality["option"] == option]
            panel.plot(point[measure], point["recall@10"], marker, label=option)
        panel.set(xlabel=label, ylim=(0, 1.15 * quality["recall@10"].max()))
        panel.grid(alpha=0.25)
    panels[0].set(ylabel="held-out recall@10")
    panels[0].legend()
    figure.savefig(path, dpi=100, metadata={"Software": None} if path.suffix == ".png" else None)
