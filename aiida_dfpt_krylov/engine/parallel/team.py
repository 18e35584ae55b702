"""What the members of a team can do together, and which member owns which k-point."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .machine import address_space_bytes, machine_bytes
from .shelf import Shelf

T = TypeVar("T")


class Team:
    """A team of one. Every member of a larger team must make the same calls in the same order."""

    rank = 0
    size = 1
    shelf = Shelf()
    """This member's. Whoever has a memory budget replaces it."""

    def owner(self, index: int) -> int:
        """The rank that holds the orbitals of the (k-point, spin) pair with the index k * n_spins + spin.

        Neighbouring k-points cost about the same, so dealing them out in turn balances the work.
        """
        return index % self.size

    def mine(self, count: int) -> list[int]:
        """The indices below `count` that this member owns."""
        return [index for index in range(count) if self.owner(index) == self.rank]

    def memory_bytes(self) -> float:
        """The memory that all members together may use, if each takes an equal part."""
        return min(machine_bytes(), address_space_bytes())

    def gather(self, value: T) -> list[T]:
        """Every member's value, by rank."""
        return [value]

    def exchange(self, outgoing: Sequence[T]) -> list[T]:
        """Send `outgoing[rank]` to each member, and return what each has sent to this one."""
        return list(outgoing)

    def sum(self, value: Any) -> Any:
        first, *others = self.gather(value)
        return sum(others, first)

    def broadcast(self, value: T) -> T:
        """The value of rank 0."""
        return self.gather(value)[0]

    def share(self, costs: Sequence[np.ndarray], order: Sequence[int] | None = None) -> list[tuple[int, slice]]:
        """This member's part of groups of items, such as the levels of each k-point, as (group, items).

        `costs` has one entry for each item, and a part's cost is within one item's of an equal share. A group stays
        with its owner as far as that allows, and fewer groups are split than there are members. If the owners do not
        matter, neighbours in `order` stay together instead.
        """
        total, mine, start = sum(group.sum() for group in costs), [], 0.0
        for group in order or sorted(range(len(costs)), key=self.owner):
            middles = start + np.cumsum(costs[group]) - costs[group] / 2
            items = np.flatnonzero(middles * self.size // total == self.rank)
            if len(items):
                mine.append((group, slice(int(items[0]), int(items[-1]) + 1)))
            start += costs[group].sum()
        return mine

    def merge(self, mine: dict[int, T]) -> list[T]:
        """The items of all members, in the order of their keys."""
        merged = {key: value for part in self.gather(mine) for key, value in part.items()}
        return [merged[key] for key in sorted(merged)]

    def map(self, function: Callable[[Any], np.ndarray], items: Sequence[Any] | np.ndarray) -> np.ndarray:
        """`function` of each item, stacked. Each member computes its share of them."""
        return np.array(self.merge({index: function(items[index]) for index in self.mine(len(items))}))
