"""The payoff table (Miettinen, 1999), which estimates the objectives' ranges."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..optim.scalarization import Scalarization
from ..sets.normalization import Normalization

# A row is taken where its descent has made this share of its gain. The last part is what drives
# the other objectives to useless extremes.
_USEFUL_GAIN = 0.95


class _Row(NamedTuple):
    useful: Floats
    last: Floats
    best: Floats
    """Each objective's least value on the way."""
    to_come: Floats
    """A guess at what a longer descent would still gain."""


class PayoffTable:
    def __init__(self, start: Floats) -> None:
        """``start [N, m]`` has the values of the first front."""
        self._start, self._rows = start, dict[object, _Row]()

    def enter(self, key: object, merit: Scalarization, path: Floats, objective: int | None) -> None:
        """Set a row from the values ``path [T, m]`` along a descent, from its start on.

        It descended one subproblem's ``merit``, to learn the range of an ``objective``.
        """
        if len(path := path[np.isfinite(path).all(1)]) == 0:
            return
        phi = np.minimum.accumulate(merit(path)[0])
        useful = np.argmax(phi <= phi[-1] + (1 - _USEFUL_GAIN) * (phi[0] - phi[-1]))
        last_third = path[len(path) * 2 // 3] - path[-1]
        to_come = np.where(np.arange(len(last_third)) == objective, 2 * last_third, 0)
        self._rows[key] = _Row(path[useful], path[-1], path.min(0), to_come)

    def normalization(self, reference: Floats | None) -> Normalization:
        """The ideal point has the table's least values, and the nadir estimate its largest."""
        start, rows = self._start, self._rows.values()
        ideal = np.vstack([start, *(row.best for row in rows)]).min(0)
        worst = np.vstack([start, *(row.useful for row in rows)]).max(0)
        ends = np.vstack([ideal, *(row.last for row in rows)]).max(0)
        progress = np.vstack([np.minimum(ends, worst) - ideal, *(x.to_come for x in rows)]).max(0)
        return Normalization.start(ideal, worst, progress, reference).fitted(start)
