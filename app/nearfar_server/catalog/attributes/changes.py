"""What an update does to one item's attributes. `bulk_changes` does the same to many at once."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from nearfar_server.catalog.attributes.encoding import encode
from nearfar_server.catalog.attributes.paths import Object, names_in, value_at, with_value, without
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.settings import Settings

_OPERATORS = ("$inc", "$set", "$unset")
_MOST_NAMES = 1000
"""Each of these names costs a copy of the item's attributes."""
NUMBER_TYPES = {int, float}


class Change(NamedTuple):
    """A change to one item. A name with a dot, such as `shop.city`, is that of a nested value."""

    set: Mapping[str, Any]
    unset: frozenset[str] = frozenset()
    increment: Mapping[str, float] = MappingProxyType({})

    def applied_to(self, attributes: Object) -> Object:
        """Raises a `ValueError` whose message has no subject; the caller names the item."""
        for name in self.unset:
            attributes = without(attributes, name)
        attributes, sums = _with_values(attributes, self.set), {}
        for name, step in self.increment.items():
            (value,) = value_at(attributes, name) or [0]
            if type(value) not in NUMBER_TYPES:
                raise ValueError(
                    f"has {quoted(value)} under {quoted(name)}, where `increment` needs a number"
                )
            sums[name] = value + step
        return _with_values(attributes, sums) if sums else attributes

    def check(self, field: str, limits: Settings) -> None:
        """What is wrong with a change is wrong whether or not its item is held."""
        dotted = [name for name in self.set if "." in name] if len(self.set) > _MOST_NAMES else ()
        if max(len(dotted), len(self.unset), len(self.increment)) > _MOST_NAMES:
            raise InvalidError(
                f"{field} expected at most {_MOST_NAMES} names in each of `unset` and `increment`, "
                "and as many dotted names to set"
            )
        if any(name.count(".") > limits.max_nesting for name in (*self.set, *self.increment)):
            raise InvalidError(
                f"{field} is nested too deeply; the limit is {limits.max_nesting} levels"
            )
        try:
            text = encode(being_set := self.applied_to({}), limits)
        except ValueError as error:
            raise InvalidError(f"{field} {error}") from None
        if b'"$' in text and (operator := next(_operators_in(being_set, is_top=True), None)):
            raise InvalidError(
                f"{field} has the operator {quoted(operator)}, but an update takes only the new "
                "values themselves; to add to a number, use `increment`, and to store an object "
                "with such a key, upsert the item"
            )
        if self.unset and (both := self.unset.intersection(names_in(being_set))):
            raise InvalidError(f"unset: {quoted(min(both))} is also given a value; choose one")
        given = names_in(_with_values({}, self.set)) if self.set and self.increment else ()
        if incremented := self.increment.keys() & given:
            raise InvalidError(
                f"increment: {quoted(min(incremented))} is also given a value; choose one"
            )


class Changes(NamedTuple):
    """The changes of one request: a shared one, and any parts of it that are given for each id."""

    shared: Change
    sets: Sequence[Mapping[str, Any] | None] | None = None
    unsets: Sequence[Sequence[str]] | None = None

    @property
    def removes_values(self) -> bool:
        return bool(self.shared.unset) or any(self.unsets or ())

    def at(self, position: int) -> Change:
        change = self.shared
        if self.sets is not None:
            change = Change(self.sets[position] or {}, change.unset, change.increment)
        if self.unsets is not None:
            change = change._replace(unset=frozenset(self.unsets[position]))
        return change

    def check(self, positions: Iterable[int], limits: Settings) -> None:
        """Check the changes at some positions, unless they are all the shared one."""
        for position in positions if self.sets or self.unsets else ():
            self.at(position).check(f"attributes: row {position}", limits)


def _with_values(attributes: Object, values: Mapping[str, Any]) -> Object:
    if "." not in "".join(values):  # The usual case, which needs only one copy.
        return {**attributes, **values}
    for name in sorted(values, key=lambda name: name.count(".")):  # `shop` before `shop.city`
        attributes = with_value(attributes, name, values[name])
    return attributes


def _operators_in(values: Object, is_top: bool = False) -> Iterator[str]:
    """As in `{"stock": {"$inc": 1}}`. An attribute itself may be named like `$browser`."""
    for key, value in values.items():
        if key.startswith("$") and (not is_top or isinstance(value, dict) or key in _OPERATORS):
            yield key
        if isinstance(value, dict):
            yield from _operators_in(value)
