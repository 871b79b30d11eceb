"""The sets that FPD_NMT remembers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Indices
from ..sets.dominance import covered, covers
from ..sets.population import Population
from ..sets.volume import hypervolume

Cap = Callable[[Indices], Indices]


@dataclass(frozen=True)
class History:
    fronts: tuple[Indices, ...]
    """The last M fronts, oldest first; X^k alone when M is 0."""
    reference_set: Indices
    """C^k."""
    nadir: Floats
    """The running reference point: each objective's worst value in any front so far."""

    @classmethod
    def start(cls, front: Population) -> "History":
        """Return that of a population which is a front and nothing else."""
        return cls((rows := np.arange(len(front)),), rows, front.values.max(0))

    @property
    def front(self) -> Indices:
        """X^k."""
        return self.fronts[-1]

    @property
    def live(self) -> Indices:
        return np.unique(np.concatenate([*self.fronts, self.reference_set]))

    def compacted(self, population: Population) -> tuple["History", Population]:
        """Drop the members that no set holds, and number the others anew."""
        live = self.live
        *fronts, reference_set = (live.searchsorted(x) for x in (*self.fronts, self.reference_set))
        return History(tuple(fronts), reference_set, self.nadir), population.rows(live)

    def nadir_with(self, members: Indices, population: Population) -> Floats:
        return np.maximum(self.nadir, population.values[members].max(0))


def next_reference_set(
    last: Indices, worst: Indices, front: Indices, population: Population, cap: Cap
) -> Indices:
    """Return C^k from C^(k-1), the worst remembered front and X^k: lines 6 and 7."""
    base = population.best(last, worst)
    # Without a cap this line changes nothing. With one, it keeps Definition 3 (b).
    base = cap(base[covered(population.values[base], by=population.values[front])])
    uncovered = front[~covers(population.values[front], some_of=population.values[base])]
    return np.concatenate([base, uncovered])


def least_volume(sets: list[Indices], population: Population, nadir: Floats) -> Indices:
    """Return the set of least hypervolume; on a tie the oldest."""
    width = nadir - population.values[np.concatenate(sets)].min(0)
    volumes = [hypervolume(population.values[members], nadir, width) for members in sets]
    return sets[int(np.argmin(volumes))]
