"""Reading and changing an item's attributes by a name such as `shop.city`.

A name leads to a key that is spelled just so, and also through the objects whose keys start it.
"""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

from nearfar_server.errors import quoted

Object = dict[str, Any]


def value_at(attributes: Object, name: str) -> list[Any]:
    """The value, in a list that is empty if there is none.

    Where the name leads through a list of objects, the value is the list of their values.
    """
    if name in attributes:
        return [attributes[name]]
    for key, rest in _branches(attributes, name):
        if found := _values_inside(attributes[key], rest):
            return [found] if isinstance(attributes[key], list) else found
    return []


def with_value(attributes: Object, name: str, value: Any) -> Object:
    """A copy in which the name has this value, wherever it had one. Missing objects are added.

    Raises a `ValueError` if something other than an object is in the way.
    """
    if "." not in name:
        return attributes | {name: value}
    branches = dict(_branches(attributes, name))
    holders = [key for key, rest in branches.items() if _values_inside(attributes[key], rest)]
    if name in attributes:
        attributes = attributes | {name: value}
    elif not holders:
        first, rest = name.split(".", 1)
        branches = branches or {first: rest}
        holders = [max(branches, key=len)]
    return attributes | {
        key: with_value(_object_at(attributes, key), branches[key], value) for key in holders
    }


def without(attributes: Object, name: str) -> Object:
    """A copy in which the name has no value. Raises a `ValueError` if it has some in a list."""
    kept = {key: one for key, one in attributes.items() if key != name}
    for key, rest in _branches(attributes, name):
        if _values_inside(attributes[key], rest):
            kept[key] = without(_object_at(attributes, key), rest)
    return kept


def names_in(value: Any, prefix: str = "") -> Iterator[str]:
    """Every name that leads to something."""
    for one in _objects_in(value):
        for key, inner in one.items():
            yield prefix + key
            yield from names_in(inner, f"{prefix}{key}.")


def _objects_in(value: Any) -> list[Object]:
    return [one for one in (value if isinstance(value, list) else [value]) if isinstance(one, dict)]


def _values_inside(value: Any, name: str) -> list[Any]:
    return [found for one in _objects_in(value) for found in value_at(one, name)]


def _branches(attributes: Object, name: str) -> Iterator[tuple[str, str]]:
    """Each key that the name goes on from, with the rest of the name."""
    if not (dots := name.count(".")):
        return
    keys: Iterable[str] = attributes
    if dots < len(attributes):  # It is quicker to look up the name's own starts.
        starts = accumulate(name.split(".")[:-1], "{}.{}".format)
        if len(keys := [key for key in starts if key in attributes]) > 1:
            keys = filter(set(keys).__contains__, attributes)
    for key in keys:
        if name.startswith(f"{key}."):
            yield key, name[len(key) + 1 :]


def _object_at(attributes: Object, key: str) -> Object:
    if isinstance(inner := attributes.get(key), dict | None):
        return inner or {}
    found = "a list" if isinstance(inner, list) else quoted(inner)
    raise ValueError(
        f"has {found} under {quoted(key)}, where a dotted name needs an object; "
        f"set {quoted(key)} as a whole"
    )
