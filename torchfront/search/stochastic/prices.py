"""The weights that a stochastic scout gives to constraints: exponential multipliers.

Its values are too noisy for it to settle on a limit, so it keeps a little inside.
"""

import numpy as np

from ...base.arrays import Floats
from ...base.constraints import Constraints

# In spreads: how far inside a scout aims.
_MARGIN = 0.1
# For each spread outside, a weight's logarithm is higher by the first number at once, and rises by
# the second in every step.
_SHARPNESS, _RATE = 3.0, 0.15
# Of a multiplier's logarithm: its start and its limits. At 0, a spread is worth a whole range.
_FIRST, _LEAST, _MOST = -1.5, -5.0, 4.0


def spreads(constraints: Constraints, start: Floats) -> Floats:
    """Return a unit for each element: half of its room, or else the size of its one limit."""
    room = (constraints.upper - constraints.lower) / 2 + constraints.tolerance
    limit = np.nan_to_num(
        np.where(np.isinf(constraints.upper), constraints.lower, constraints.upper), neginf=0
    )
    spread = np.where(np.isfinite(room), room, np.abs(np.where(limit != 0, limit, start)))
    return np.where(spread > 0, spread, 1)


class Prices:
    def __init__(self, constraints: Constraints, spreads: Floats) -> None:
        self._lower = constraints.lower - constraints.tolerance
        self._upper, self._spreads = constraints.upper + constraints.tolerance, spreads
        self._logs = np.full((2, len(spreads)), _FIRST)

    def __call__(self, elements: Floats, pull: float) -> Floats:
        """Return the weights for one training step, and move the multipliers.

        ``pull`` is what the aim gives for the objectives' whole ranges.
        """
        outside = (
            np.array([self._lower - elements, elements - self._upper]) / self._spreads + _MARGIN
        )
        self._logs = (self._logs + _RATE * outside.clip(-1, 1)).clip(_LEAST, _MOST)
        up, down = np.exp(self._logs + _SHARPNESS * outside.clip(max=1))
        return pull * (down - up) / self._spreads
