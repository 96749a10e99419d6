"""Conditions, groups and updates in plain Python, as the manual defines them."""

import copy
import json
import math
import operator
import re
from collections import Counter
from datetime import UTC, datetime

COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d([.,]\d+)?)?)?(Z|[+-]\d\d(:?[0-5]\d)?)?)?")
SPELLED = re.compile(r"true|false|-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")
SHORTEST = re.compile(r"true|false|0|-?[1-9]\d*|-?\d+\.\d*[1-9]")
START_OF_A_DATE = re.compile(r"\d{0,4}|\d{4}-\d{0,2}(-\d{0,2}[T ]?)?")
TEXTS = {"boolean text", "number text", "date text", "other text"}
LOGIC = ("$and", "$or", "$not")


class RefusedError(Exception):
    """Where the server replies 422."""


def instant(value):
    try:
        moment = datetime.fromisoformat(value) if ISO.fullmatch(value) else None
    except (TypeError, ValueError):
        return None
    return moment and moment.replace(tzinfo=moment.tzinfo or UTC)


def spelled(value):
    """The number or boolean that a text spells, or else the value."""
    if not (isinstance(value, str) and SPELLED.fullmatch(value)):
        return value
    read = json.loads(value)
    return read if abs(read) < (math.inf if isinstance(read, float) else 2**64) else value


def is_number(value):
    return type(value) in (int, float)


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


def values(item, name):
    """The same, with the members of a list in its place."""
    return [one for value in at_path(item, name) for one in members(value)]


def typed(value):
    """Equal for 1 and 1.0, but not for 1 and True. An object's keys may be in any order."""
    if isinstance(value, dict):
        return dict, frozenset((key, typed(one)) for key, one in value.items())
    if isinstance(value, list):
        return list, tuple(map(typed, value))
    return float if is_number(value) else type(value), value


def are_equal(value, other):
    if isinstance(value, str) and isinstance(other, str):
        return (instant(value) or value) == (instant(other) or other)
    return typed(spelled(value)) == typed(spelled(other))


def is_within(value, bounds):
    everything = [value, *bounds.values()]
    if all(isinstance(one, str) for one in everything):
        form = instant if all(map(instant, everything)) else str
    elif all(is_number(spelled(one)) for one in everything):
        form = spelled
    else:
        return False
    return all(COMPARISONS[key](form(value), form(bound)) for key, bound in bounds.items())


def exists(item, name):
    return any(value is not None and value != [] for value in at_path(item, name))


def bounds_of(test):
    return {key: test[key] for key in COMPARISONS if isinstance(test, dict) and key in test}


def passes(item, name, test):
    held, bounds = values(item, name), bounds_of(test)
    test = test if isinstance(test, dict) else {"in": [test]}

    def has(wanted):
        return any(are_equal(value, wanted) for value in held)

    return (
        ("in" not in test or any(map(has, test["in"])))
        and not any(map(has, test.get("not_in", [])))
        and all(map(has, test.get("all", [])))
        and test.get("exists", exists(item, name)) == exists(item, name)
        and (not bounds or any(is_within(value, bounds) for value in held))
    )


def elements(value, name, in_list):
    """The objects that the name leads to, if they lie somewhere in a list."""
    for key, inner in value.items():
        for one in members(inner):
            is_inside = in_list or isinstance(inner, list)
            if isinstance(one, dict) and key == name and is_inside:
                yield one
            elif isinstance(one, dict) and name.startswith(f"{key}."):
                yield from elements(one, name[len(key) + 1 :], is_inside)


def pass_together(item, tests, depth=1, in_list=False):
    """Tests whose names lead into one list hold for one of its objects."""
    shared = {}
    for name, test in tests.items():
        if len(keys := name.split(".")) > depth:
            shared.setdefault(".".join(keys[:depth]), {})[name] = test
        elif not passes(item, name, test):
            return False
    for prefix, own in shared.items():
        found = [{prefix: one} for one in elements(item, prefix, in_list) if len(own) > 1]
        is_inside = in_list or bool(found)
        if not any(pass_together(one, own, depth + 1, is_inside) for one in found or [item]):
            return False
    return True


def holds(item, where):
    return (
        all(holds(item, one) for one in where.get("$and", []))
        and ("$or" not in where or any(holds(item, one) for one in where["$or"]))
        and ("$not" not in where or not holds(item, where["$not"]))
        and pass_together(item, {name: where[name] for name in where if name not in LOGIC})
    )


def entries(where):
    """Each (name, test), at any depth."""
    for name, test in where.items():
        if name in LOGIC:
            yield from (entry for inner in members(test) for entry in entries(inner))
        elif test != {"all": []}:
            yield name, test


def kind_of(value):
    """Such as "number", "number text" and "date text"."""
    if not isinstance(value, str):
        return {bool: "boolean", int: "number", float: "number"}.get(type(value))
    if spelled(value) is not value:
        return f"{kind_of(spelled(value))} text"
    return "date text" if instant(value) else "other text"


def check_kinds(items, name, usable):
    held = {kind_of(value) for item in items for value in values(item, name)}
    if any(exists(item, name) for item in items) and not held & usable:
        raise RefusedError(name)


def check_ranges(items, where):
    for name, test in entries(where):
        if not (bounds := bounds_of(test).values()):
            continue
        usable = {"number"} if all(is_number(spelled(bound)) for bound in bounds) else set()
        if all(isinstance(bound, str) for bound in bounds):
            suit_dates = all(instant(one) or START_OF_A_DATE.fullmatch(one) for one in bounds)
            usable |= TEXTS if suit_dates else TEXTS - {"date text"}
        check_kinds(items, name, usable)


def has_negation(where):
    def negates(name, test):
        if name in LOGIC:
            return name == "$not" or (name, test) == ("$or", []) or any(map(has_negation, test))
        return isinstance(test, dict) and ("not_in" in test or test.get("exists") is False)

    return any(negates(*entry) for entry in where.items())


def comparable_with(value):
    kind = kind_of(value)
    if kind in ("boolean", "number"):
        return {kind, f"{kind} text"}
    return TEXTS - {"date text"} if kind == "other text" else TEXTS | {kind_of(spelled(value))}


def check_write(items, where, being_set):
    """`being_set` has the attributes that an update sets."""
    check_ranges(items, where)
    for name, test in entries(where) if any(holds(item, where) for item in items) else ():
        if not any(list(at_path(item, name)) for item in [*items, being_set]):
            raise RefusedError(name)
        lists = test if isinstance(test, dict) else {"in": [test]}
        for key in ("in", "not_in", "all") if has_negation(where) else ():
            if usable := [comparable_with(one) for one in lists.get(key, []) if one is not None]:
                check_kinds(items, name, set().union(*usable))


def boost_value(item, name):
    found = [spelled(value) for value in at_path(item, name)]
    return found[0] if len(found) == 1 and isinstance(found[0], int | float) else 0


def group_of(value):
    is_shortest = isinstance(value, str) and SHORTEST.fullmatch(value)
    return typed(spelled(value) if is_shortest else instant(value) or value)


def groups(item, name):
    return {group_of(value) for value in values(item, name) if not isinstance(value, list)}


def counts(items, name):
    return Counter(one for item in items for one in groups(item, name) if one[0] is not dict)


def places(item, name):
    """Each (object, key) that has a value for the name."""
    if name in item:
        yield item, name
    for key, inner in item.items():
        if name.startswith(f"{key}.") and list(at_path({key: inner}, name)):
            if isinstance(inner, list):
                raise RefusedError(name)
            yield from places(inner, name[len(key) + 1 :])


def updated(item, to_set, to_unset=(), to_increment=None):
    item = copy.deepcopy(item)
    for holder, key in [place for name in to_unset for place in places(item, name)]:
        holder.pop(key, None)
    for name, value in sorted(to_set.items(), key=lambda entry: entry[0].count(".")):
        for holder, key in list(places(item, name)) or [new_place(item, name)]:
            holder[key] = copy.deepcopy(value)
    for name, step in (to_increment or {}).items():
        held = [holder[key] for holder, key in places(item, name) if key in holder]
        if held and type(held[0]) not in (int, float):
            raise RefusedError(name)
        item = updated(item, {name: (held[0] if held else 0) + step})
    return item


def new_place(item, name):
    if "." not in name:
        return item, name
    starts = [key for key in item if name.startswith(f"{key}.")]
    key = max(starts, key=len, default=name.split(".")[0])
    if item.get(key) is None:
        item[key] = {}
    if not isinstance(item[key], dict):
        raise RefusedError(name)
    return new_place(item[key], name[len(key) + 1 :])


def id_order(item):
    """For ids that JSON writes without escapes."""
    return len(str(item).encode()), str(item).encode()
