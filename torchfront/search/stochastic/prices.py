"""The weights that a stochastic scout gives to constraints: those of an augmented Lagrangian.

They only hold it near a limit. What it finds is then projected, see ``secant``.
"""

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, from_host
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
    def __init__(
        self, constraints: Constraints, spreads: Floats, multipliers: Floats, like: Tensor
    ) -> None:
        """``multipliers [S, 2, c]`` are each scout's, for the lower and the upper limits."""
        sides = constraints.lower - constraints.tolerance, constraints.upper + constraints.tolerance
        self._lower, self._upper, self._spreads = from_host(np.array([*sides, spreads]), like)
        self.multipliers = from_host(multipliers, like)

    def __call__(self, elements: Tensor, pull: Tensor) -> Tensor:
        """Return the weights ``[S, c]`` for one training step, and move the multipliers.

        ``pull [S, 1]`` is what the aim gives for the objectives' whole ranges.
        """
        outside = torch.stack([self._lower - elements, elements - self._upper], dim=1)
        outside = outside.div_(self._spreads).clamp_(-1, 1).mul_(1 + self.multipliers)
        self.multipliers = self.multipliers.add(outside, alpha=_RATE).clamp_(0, _LARGEST_MULTIPLIER)
        up, down = self.multipliers.add(outside, alpha=_STIFFNESS).clamp_(min=0).unbind(1)
        return pull * (down - up) / self._spreads
