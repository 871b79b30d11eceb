"""The weights that minibatch training gives to the outputs at each step, found on the device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, from_host
from ..base.constraints import Constraints
from .lagrangian import next_multipliers
from .scalarization import Scalarization

# The running mean of the minibatch values is over about this many batches.
_BATCHES = 10
# That mean lags, and a large penalty on it would oscillate. So the latest batch has this share too.
_LEAD = 0.5
# The penalty parameter, and the step size of the multipliers' update at each training step. Both
# are multiplied by 1 + |multiplier|, so that a limit which is costly to meet is met as soon.
_PENALTY, _MULTIPLIER_STEP = 10.0, 0.1
_LARGEST_MULTIPLIER = 50.0


class Units(NamedTuple):
    """In the Lagrangian, one spread of an element is worth the objectives' whole ranges."""

    ranges: Floats
    spreads: Floats


def spreads(constraints: Constraints, seen: Floats) -> Floats:
    """Return a unit for each element: the range of the ``seen [N, c]`` and of the way to its limit.

    The width of a band would be no unit, since the minibatch noise may be many times that.
    """
    spread = np.ptp(np.vstack([seen, seen.clip(constraints.lower, constraints.upper)]), axis=0)
    return np.where(
        spread > 0, spread, np.where(constraints.magnitudes > 0, constraints.magnitudes, 1)
    )


class Weighting:
    """The derivatives of S runs' Lagrangians, at an estimate of their scores ``[S, m + c]``.

    The estimate is the last score, plus the drift of the minibatch values' running mean since. One
    batch would be too noisy, and training values are not those of eval mode or of validation rows.
    """

    def __init__(
        self,
        scalarization: Scalarization,
        constraints: Constraints,
        units: Units,
        start: Floats,
        multipliers: Floats | None,
        like: Tensor,
    ) -> None:
        """Without ``multipliers``, the constraints get no weight. ``like`` is as the values are."""
        self._scalarization, self._scores, self._m = scalarization, start.copy(), len(units.ranges)
        _, inverse_smoothing, inverse_scale, linear = scalarization
        constants = inverse_scale * inverse_smoothing, inverse_scale, linear, units.ranges
        self._gains, self._inverse_scale, self._linear, self._ranges = from_host(
            np.stack(np.broadcast_arrays(*constants)), like
        )
        self.multipliers = None
        if constraints and multipliers is not None:
            slack = constraints.tolerance
            limits = constraints.lower - slack, constraints.upper + slack, units.spreads
            self._lower, self._upper, self._spreads = from_host(np.array(limits), like)
            self.multipliers = from_host(np.tile(multipliers, (len(start), 1)), like)
        self._mean, self._drift, self._counts = like.new_zeros(3, *start.shape)
        self._objectives_drift = self._drift[:, : self._m]
        self.correct(start)

    def __call__(self, values: Tensor) -> Tensor:
        """Return the weights for a batch; an output that it leaves undefined gets none."""
        exponents = torch.addcmul(self._exponents, self._objectives_drift, self._gains)
        weights = torch.addcmul(self._linear, exponents.softmax(1), self._inverse_scale)
        difference = values - self._mean
        ahead = difference.nan_to_num(0, 0, 0)
        defined = ahead == difference
        change = ahead / self._counts.add_(defined).clamp(1, _BATCHES)
        if values.shape[1] > self._m:
            drift = self._drift.add(ahead - change, alpha=_LEAD)[:, self._m :]
            weights = torch.cat([weights, self._on_limits(self._elements + drift, weights)], dim=1)
        self._mean += change
        self._drift.addcmul_(change, self._counts > _BATCHES)
        return weights.mul_(defined)

    def convex(self, values: Tensor) -> Tensor:
        """Return the same, scaled so that the objectives' weights add up to 1, as in a sweep."""
        weights = self(values)
        return (weights / weights[:, : self._m].sum(1, keepdim=True)).nan_to_num_(0, 0, 0)

    def correct(self, outputs: Floats) -> None:
        """Take in a score. A run whose score is not finite goes on from its last one."""
        m, finite = self._m, np.isfinite(outputs).all(1, keepdims=True)
        self._scores = np.where(finite, outputs, self._scores)
        target, inverse_smoothing, inverse_scale, _ = self._scalarization
        exponents = (self._scores[:, :m] - target) * inverse_scale * inverse_smoothing
        exponents -= exponents.max(1, keepdims=True)  # While they are in float64.
        known = from_host(np.hstack([exponents, self._scores[:, m:], ~finite]), self._mean)
        self._exponents, self._elements = known[:, :m], known[:, m:-1]
        self._drift *= known[:, -1:]

    def saw_undefined(self) -> bool:
        """Whether any batch has left some outputs undefined, and others not."""
        return bool((self._counts != self._counts[:, :1]).any())

    def _on_limits(self, elements: Tensor, weights: Tensor) -> Tensor:
        """Update the multipliers, and return the elements' weights beside the objectives'."""
        if self.multipliers is None:
            return torch.zeros_like(elements)
        distances = [
            ((elements - limit) / self._spreads).clamp(-1, 1)
            for limit in (self._upper, self._lower)
        ]
        growth = 1 + self.multipliers.abs()
        moved = next_multipliers(self.multipliers, _MULTIPLIER_STEP * growth, *distances)
        self.multipliers = moved.clamp(-_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER)
        slopes = next_multipliers(self.multipliers, _PENALTY * growth, *distances)
        return (weights * self._ranges).sum(1, keepdim=True) * slopes / self._spreads
