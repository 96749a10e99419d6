"""A history as a plain list of (token, time), oldest first."""

import math


def after_event(history, token, time, most=math.inf):
    """A time of None removes the token."""
    others = [entry for entry in history if str(entry[0]) != str(token)]
    if time is None:
        return others
    rivals = [entry for entry in history if entry not in others]
    rivals = rivals or (history[:1] if len(history) >= most else [])
    if rivals and time <= rivals[0][1]:
        return history
    kept = [entry for entry in history if entry not in rivals]
    return sorted([*kept, (token, time)], key=lambda entry: entry[1])


def newest_of(events, most):
    """Those of one request's (id, token, time) whose tokens are among its newest for their set."""
    newest_first = {}
    for item, token, _ in sorted(events, key=lambda event: event[2])[::-1]:
        if str(token) not in newest_first.setdefault(str(item), []):
            newest_first[str(item)].append(str(token))
    return [one for one in events if newest_first[str(one[0])].index(str(one[1])) < most]


def retained(history, most=math.inf, expiry=-math.inf):
    return [entry for entry in history[max(len(history) - most, 0) :] if entry[1] >= expiry]
