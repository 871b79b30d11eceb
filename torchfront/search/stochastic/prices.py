"""The weights that a stochastic scout gives to constraints: those of an augmented Lagrangian.

They only hold it near a limit. What it finds is then projected, see ``secant``.
"""

import numpy as np

from ...base.arrays import Floats
from ...base.constraints import Constraints

# In units where an element's spread is worth the objectives' whole ranges: the penalty's stiffness,
# and how fast a multiplier follows a miss. Both grow with the multiplier.
_STIFFNESS, _RATE = 10.0, 0.1
_LARGEST_MULTIPLIER = 50.0


def spreads(constraints: Constraints, seen: Floats) -> Floats:
    """Return a unit for each element: the range of the ``seen [N, c]`` and of the way to its limit.

    The width of a band would be no unit, since the scouts' noise may be many times that.
    """
    spread = np.ptp(np.vstack([seen, seen.clip(constraints.lower, constraints.upper)]), axis=0)
    return np.where(
        spread > 0, spread, np.where(constraints.magnitudes > 0, constraints.magnitudes, 1)
    )


class Prices:
    def __init__(self, constraints: Constraints, spreads: Floats, multipliers: Floats) -> None:
        self._lower = constraints.lower - constraints.tolerance
        self._upper, self._spreads = constraints.upper + constraints.tolerance, spreads
        self.multipliers = multipliers
        """Of the lower and the upper limits, ``[2, c]``."""

    def __call__(self, elements: Floats, pull: float) -> Floats:
        """Return the weights for one training step, and move the multipliers.

        ``pull`` is what the aim gives for the objectives' whole ranges.
        """
        outside = np.array([self._lower - elements, elements - self._upper]) / self._spreads
        outside = outside.clip(-1, 1) * (1 + self.multipliers)
        self.multipliers = (self.multipliers + _RATE * outside).clip(0, _LARGEST_MULTIPLIER)
        up, down = (self.multipliers + _STIFFNESS * outside).clip(min=0)
        return pull * (down - up) / self._spreads
