"""Conditions and counts in plain Python, as the manual defines them."""

import operator
import re
from collections import Counter
from datetime import UTC, datetime

COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d([.,]\d+)?)?)?(Z|[+-]\d\d(:?[0-5]\d)?)?)?")


def instant(value):
    try:
        moment = datetime.fromisoformat(value) if ISO.fullmatch(value) else None
    except (TypeError, ValueError):
        return None
    return moment and moment.replace(tzinfo=moment.tzinfo or UTC)


def members(value):
    return value if isinstance(value, list) else [value]


def at_path(item, name):
    """Every value that the name leads to."""
    for key, value in item.items():
        if key == name:
            yield value
        if name.startswith(f"{key}."):
            for inner in members(value):
                yield from at_path(inner, name[len(key) + 1 :]) if isinstance(inner, dict) else ()


def typed(value):
    """Equal for 1 and 1.0, but not for 1 and True."""
    return float if type(value) is int else type(value), value


def scalars(item, name):
    found = (one for value in at_path(item, name) for one in members(value))
    return {typed(one) for one in found if not isinstance(one, list | dict)}


def passes(item, name, test):
    held = scalars(item, name)
    test = test if isinstance(test, dict) else {"in": [test]}
    bounds = {key: test[key] for key in test if key in COMPARISONS}

    def is_within(kind, value):
        as_instants = instant(value) and all(map(instant, bounds.values()))
        form = instant if as_instants else lambda same: same
        return all(
            kind == typed(bound)[0] and COMPARISONS[key](form(value), form(bound))
            for key, bound in bounds.items()
        )

    exists = any(value is not None and value != [] for value in at_path(item, name))
    return (
        ("in" not in test or bool(held & set(map(typed, test["in"]))))
        and not held & set(map(typed, test.get("not_in", [])))
        and held >= set(map(typed, test.get("all", [])))
        and test.get("exists", exists) == exists
        and (not bounds or any(is_within(*one) for one in held))
    )


def holds(item, where):
    def holds_one(name, test):
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(holds(item, one) for one in test)
        return not holds(item, test) if name == "$not" else passes(item, name, test)

    return all(holds_one(name, test) for name, test in where.items())


def counts(items, name):
    return Counter(value for item in items for value in scalars(item, name))


def id_order(item):
    """For ids that JSON writes without escapes."""
    return len(str(item).encode()), str(item).encode()
