"""The candidate set X̂, whose members are mutually nondominated at all times (Lemma 3)."""

import numpy as np

from ..base.arrays import Floats, Indices, Mask
from ..sets.dominance import best, dominated
from ..sets.population import Population


class Candidates:
    def __init__(self, members: Indices, population: Population) -> None:
        self.members, self._population = members, population

    @property
    def values(self) -> Floats:
        return self._population.values[self.members]

    @property
    def front(self) -> Population:
        return self._population.rows(self.members)

    def insert(self, newcomers: Indices) -> None:
        """Add members, and drop what is then dominated."""
        self.members = self._population.best(self.members, newcomers)

    def offer(self, found: Population) -> None:
        """Do the same for scored points, which are stored only if they earn a place.

        A member stays in place of its equal, since more may be known of it.
        """
        if not (found := found.finite()):
            return
        violation = np.r_[found.violation, self._population.violation[self.members]]
        new, old = np.split(best(np.vstack([found.values, self.values]), violation), [len(found)])
        self.members = np.r_[self.members[old], self._population.extend(found.where(new))]

    def dominate(self, members: Indices) -> Mask:
        return dominated(self._population.values[members], self.values)

    def among(self, members: Indices) -> Indices:
        """Return those of ``members`` that are candidates."""
        inside = np.zeros(len(self._population.values), dtype=bool)
        inside[self.members] = True
        return members[inside[members]]
