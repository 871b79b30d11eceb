"""The candidate set X̂, whose members are mutually nondominated at all times (Lemma 3)."""

import numpy as np

from ..base.arrays import Floats, Indices, Mask
from ..sets.dominance import dominated
from ..sets.population import Population


class Candidates:
    def __init__(self, members: Indices, pool: Population) -> None:
        self.members, self._pool = members, pool

    @property
    def values(self) -> Floats:
        return self._pool.values[self.members]

    def insert(self, newcomers: Indices) -> None:
        """Add members, and drop what is then dominated."""
        self.members = self._pool.best(self.members, newcomers)

    def dominate(self, members: Indices) -> Mask:
        return dominated(self._pool.values[members], self.values)

    def among(self, members: Indices) -> Indices:
        """Return those of ``members`` that are candidates."""
        inside = np.zeros(len(self._pool.values), dtype=bool)
        inside[self.members] = True
        return members[inside[members]]
