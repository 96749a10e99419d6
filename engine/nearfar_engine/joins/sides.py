"""Which items take part in a join, and which blocks of them are joined with which."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.task import Task


class BlockPair(NamedTuple):
    """Rising items of the left side, and of the right one."""

    left: Longs
    right: Longs | None
    """None if the left items are joined with one another."""

    @property
    def right_items(self) -> Longs:
        return self.left if self.right is None else self.right


class Sides(NamedTuple):
    left: Longs
    """With `right`, the items that take part, rising."""
    right: Longs
    first_right: int
    """The offset of right items when both sides share one numbering. 0 in a self-join."""
    items: int
    """Of both inputs, whether they take part or not."""
    is_self: bool

    @classmethod
    def of(
        cls,
        left: int,
        right: int | None,
        left_allowed: ArrayLike | None,
        right_allowed: ArrayLike | None,
    ) -> "Sides":
        """From the lengths of the inputs. In a self-join, `left_allowed` serves for both."""
        lefts = _items(left, left_allowed, "left_allowed")
        if right is not None:
            rights = _items(right, right_allowed, "right_allowed")
            return cls(lefts, rights, left, left + right, False)
        rights = lefts if right_allowed is None else _items(left, right_allowed, "right_allowed")
        return cls(lefts, rights, 0, left, True)

    @property
    def both(self) -> Longs:
        """The items that are on both sides of a self-join."""
        return self.left[np.isin(self.left, self.right if self.is_self else [])]

    def same_items(self, block_pair: BlockPair) -> Longs:
        """For each left item of two blocks, its position among the right ones, or -1."""
        if block_pair.right is None:
            return np.arange(len(block_pair.left))
        is_there = self.is_self & np.isin(block_pair.left, block_pair.right)
        return np.where(is_there, block_pair.right.searchsorted(block_pair.left), -1)

    def directed_block_pairs(self, sizes: Sequence[Doubles], task: Task) -> list[BlockPair]:
        """They cover each left item with each right one. `sizes` has the bytes that each item of
        the left input takes on a worker, and then of the right."""
        blocks = product(*_blocks([self.left, self.right], sizes, task))
        return [self._block_pair(one, other) for one, other in blocks]

    def whole(self) -> list[BlockPair]:
        """Each side as one block; nothing if a side is empty."""
        return [self._block_pair(self.left, self.right)] if self.left.size * self.right.size else []

    def _block_pair(self, left: Longs, right: Longs) -> BlockPair:
        return BlockPair(left, None if self.is_self and np.array_equal(left, right) else right)

    def symmetric_block_pairs(self, sizes: Sequence[Doubles], task: Task) -> list[BlockPair]:
        """They cover each pair of items once, although in a self-join both orders may qualify."""
        both = self.both
        only_left = np.setdiff1d(self.left, both, assume_unique=True)
        only_right = np.setdiff1d(self.right, both, assume_unique=True)
        (blocks,) = _blocks([both], sizes[:1], task)
        block_pairs = [
            BlockPair(one, None if one is other else other)
            for one, other in combinations_with_replacement(blocks, 2)
        ]
        for sides in ([only_left, self.right], [both, only_right]):
            block_pairs += [BlockPair(*pair) for pair in product(*_blocks(sides, sizes, task))]
        return block_pairs


def _items(count: int, allowed: ArrayLike | None, name: str) -> Longs:
    if allowed is None:
        return np.arange(count)
    if np.shape(allowed) != (count,):
        raise InvalidInputError(f"{name}: expected a flag for each of the {count} items")
    return np.flatnonzero(allowed)


def _blocks(sides: list[Longs], sizes: Sequence[Doubles], task: Task) -> list[list[Longs]]:
    """Each side whole or, if they do not fit on a worker together, in blocks of which two do."""
    ends = [np.cumsum(own[items]) for items, own in zip(sides, sizes, strict=True)]
    totals = [own[-1:].sum() for own in ends]
    most = task.executor.room / 2 if task.executor and sum(totals) > task.executor.room else np.inf
    blocks = []
    for items, own, total in zip(sides, ends, totals, strict=True):
        cuts = own.searchsorted(np.linspace(0, total, int(total // most) + 2)[1:-1])
        blocks.append([block for block in np.split(items, cuts) if len(block)])
    return blocks
