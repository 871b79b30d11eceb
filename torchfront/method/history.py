"""The sets that FPD_NMT remembers, and Procedures 2 and 4, which update them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Indices
from ..sets.dominance import covered, covers
from ..sets.pool import Pool
from ..sets.volume import hypervolume


@dataclass(frozen=True)
class History:
    fronts: tuple[Indices, ...]
    """The last M fronts, oldest first; X^k alone when M is 0."""
    reference_set: Indices
    """C^k."""
    nadir: Floats
    """The running reference point: each objective's worst value in any front so far."""

    @classmethod
    def start(cls, front: Indices, pool: Pool) -> "History":
        return cls((front,), front, pool.values[front].max(0))

    @property
    def front(self) -> Indices:
        """X^k."""
        return self.fronts[-1]

    @property
    def live(self) -> Indices:
        return np.unique(np.concatenate([*self.fronts, self.reference_set]))

    def advance(
        self, candidates: Indices, pool: Pool, memory: int, cap: Callable[[Indices], Indices]
    ) -> "History":
        """Make X^(k+1) from the ``candidates`` X̂ (Procedure 4), then C^(k+1) (Procedure 2).

        With no memory both are X̂, which is FPD.
        """
        nadir = np.maximum(self.nadir, pool.values[candidates].max(0))
        if memory == 0:
            front = cap(candidates)
            return History((front,), front, nadir)
        worst = _least_volume([*self.fronts, candidates], pool, nadir)
        front = cap(pool.merge(worst, candidates))
        # Assumption 2: Procedure 2 reuses the worst set of Procedure 4.
        base = pool.merge(self.reference_set, front if worst is candidates else worst)
        # Without a cap this line changes nothing. With one, it keeps Definition 3 (b).
        base = cap(base[covered(pool.values[base], by=pool.values[front])])
        uncovered = front[~covers(pool.values[front], some_of=pool.values[base])]
        return History((*self.fronts, front)[-memory:], np.concatenate([base, uncovered]), nadir)


def _least_volume(sets: list[Indices], pool: Pool, nadir: Floats) -> Indices:
    """Return the set of least hypervolume; on a tie the oldest."""
    width = nadir - pool.values[np.concatenate(sets)].min(0)
    volumes = [hypervolume(pool.values[members], nadir, width) for members in sets]
    return sets[int(np.argmin(volumes))]
