"""How `avoid`, `spacing` and `diversity` change accuracy, variety, novelty and coverage."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nearfar import Index

K = 10
SETTINGS = {
    "avoid": (0.1, 0.2, 0.3),
    "spacing": (0.2, 0.3, 0.5),
    "diversity": (0.4, 0.6, 0.8),
}
ALL_THREE = {"avoid": 0.1, "spacing": 0.3, "diversity": 0.4}
PANELS = {
    "variety": "variety: distance between the films in a list",
    "novelty": "novelty: distance to the closest film seen",
    "coverage": "coverage: share of the films in any list",
}


def with_options(request: dict, options: dict[str, float]) -> dict:
    """`options["avoid"]` is the radius. The ids to avoid are the history, taken from `exclude`."""
    if "avoid" in options:
        options = options | {"avoid": {"ids": request["exclude"], "within": options["avoid"]}}
    return request | options


def measures(
    hits: list[int], seen: set[int], liked_later: set[int], directions: pd.DataFrame
) -> dict[str, float]:
    """Of one user's list. `directions` has each film's factors, scaled to unit length."""
    listed = directions.loc[hits].to_numpy()
    known = directions[directions.index.isin(seen)].to_numpy()
    between_hits = (1 - listed @ listed.T)[np.triu_indices(len(hits), 1)]
    to_closest_seen = (1 - listed @ known.T).min(axis=1)
    return {
        "recall@10": len(liked_later & set(hits)) / len(liked_later),
        "variety": pd.Series(between_hits).mean(),
        "novelty": pd.Series(to_closest_seen).mean(),
    }


def measure_options(
    index: Index,
    requests: dict[int, dict],
    past: pd.DataFrame,
    held_out: pd.DataFrame,
    factors: pd.DataFrame,
) -> pd.DataFrame:
    """A row for the plain requests, one for each setting of an option, and one for all three."""
    seen, liked_later = (part.groupby("userId")["movieId"].agg(set) for part in (past, held_out))
    directions = factors.div(np.linalg.norm(factors, axis=1), axis=0)

    def row(option: str, options: dict[str, float]) -> dict:
        queries = [with_options(request, options) for request in requests.values()]
        lists = [result.ids for result in index.recommend_batch(queries, k=K)]
        per_user = pd.DataFrame(
            measures(hits, seen[user], liked_later[user], directions)
            for user, hits in zip(requests, lists, strict=True)
        )
        return {
            "option": option,
            "setting": ", ".join(map(str, options.values())),
            **per_user.mean(),
            "coverage": len(set().union(*lists)) / len(factors),
        }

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
        panel.margins(x=0.1)
        panel.set(xlabel=label, ylim=(0, 1.15 * quality["recall@10"].max()))
        panel.grid(alpha=0.25)
    panels[0].set(ylabel="held-out recall@10")
    panels[0].legend(loc="lower left", ncols=2)
    figure.savefig(path, dpi=100, metadata={"Software": None} if path.suffix == ".png" else None)
