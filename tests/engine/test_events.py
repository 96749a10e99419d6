import json

import numpy as np
import pytest

from nearfar_engine.columns import as_text, regroup_lists
from nearfar_engine.sets import REMOVED, apply_events
from tests import brute_events


@pytest.mark.parametrize("seed", range(30))
def test_events_apply_as_they_would_one_by_one(seed):
    """There are few tokens and few times, so repeats and ties abound."""
    rng, universe = np.random.default_rng(seed), [3, 12, 200][seed % 3]
    most, expiry = int(rng.choice([1, 2, 7, 2**62])), float(rng.choice([-np.inf, 3]))
    sets, events, expected = [], [], []
    for _ in range(40):
        tokens = rng.permutation(universe)[: rng.integers(universe + 1)].tolist()
        sets.append(list(zip(tokens, sorted(rng.integers(9, size=len(tokens))), strict=True)))
        times = rng.choice([REMOVED, REMOVED, *range(9)], rng.choice([0, 1, 5, 60])).tolist()
        events.append([(int(rng.integers(universe)), time) for time in times])
        history = brute_events.retained(sets[-1], most)
        for token, time in events[-1]:
            history = brute_events.after_event(history, token, None if time < 0 else time, most)
        expected.append(brute_events.retained(history, most, expiry))

    records = [record for run in sets + events for record in run]
    tokens, times = np.array([r[0] for r in records]), np.array([r[1] for r in records], float)
    ends = np.cumsum([0, *map(len, sets + events)])
    kept, offsets = apply_events(tokens, times, ends[:41], ends[40:], most, expiry)
    assert [[records[at] for at in own] for own in np.split(kept, offsets[1:-1])] == expected


def test_lists_are_regrouped_whatever_their_members_hold():
    members = ["],[", 7, 'a"b\\', -12, ",", "é"]
    lists = [members[:2], [], members[2:], []]
    text = "".join(json.dumps(one, separators=",:", ensure_ascii=False) for one in lists)
    picks, offsets = np.array([5, 0, 2, 4, 1]), np.array([0, 0, 3, 3, 5])
    joined, bounds = regroup_lists(as_text(text.encode()), len(members), picks, offsets)
    found = [json.loads(one.tobytes()) for one in np.split(joined, bounds[1:-1])]
    assert found == [[], ["é", "],[", 'a"b\\'], [], [",", 7]]
