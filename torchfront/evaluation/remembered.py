"""Measuring only those members of a front that are new since the last time."""

import weakref
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..base.arrays import Floats
from ..sets.member import Member
from ..sets.population import Population

# A member's point by its identity, and its values, which change when the objectives do.
_Key = tuple[int, bytes]


class Remembered:
    """Holds the measurements of the last call's members, but not their weights."""

    def __init__(self) -> None:
        self._known: dict[_Key, tuple[weakref.ref[Tensor], Floats]] = {}

    def new_in(self, population: Population) -> dict[_Key, Member]:
        # A later tensor may get the identity of one that has been freed.
        known = {key for key, (point, _) in self._known.items() if id(point()) == key[0]}
        return {key: member for key, member in _keyed(population) if key not in known}

    def __call__(self, population: Population, measure: Callable[[list[Member]], Floats]) -> Floats:
        """Return a row for each member. Only the new ones go to ``measure``."""
        rows = {key: row for key, (_, row) in self._known.items()}
        if new := self.new_in(population):
            rows.update(zip(new, measure(list(new.values())), strict=True))
        keyed = _keyed(population)
        self._known = {key: (weakref.ref(member.point), rows[key]) for key, member in keyed}
        return np.array([rows[key] for key, _ in keyed])


def _keyed(population: Population) -> list[tuple[_Key, Member]]:
    pairs = zip(population.members, population.values, strict=True)
    return [((id(member.point), values.tobytes()), member) for member, values in pairs]
