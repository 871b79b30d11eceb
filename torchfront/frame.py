"""The part of objective space that a run cares about, and its units.

Everything here commutes with shifting or scaling an objective.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats
from .volume import hypervolume

_MARGIN = 1.1
# Doubling an objective's range must buy this share of another's.
_WORTHWHILE = 0.05


@dataclass(frozen=True)
class Frame:
    horizon: Floats
    """The worst values of interest: the user's ``reference``, or an estimate that may grow."""
    given: bool
    """Whether the user set the horizon."""
    unit: Floats
    """The range that the pilot saw; it stands in where the front has no range of its own."""
    ideal: Floats
    """Each objective's best value so far."""
    progress: Floats
    """How far the ideal moved lately."""
    reference: Floats
    """The horizon, pushed out if need be so that some member lies inside."""
    scale: Floats
    """The units in which scouts compare objectives: twice the front's range or its progress."""

    @classmethod
    def start(cls, ideal: Floats, worst: Floats, progress: Floats, given: Floats | None) -> "Frame":
        unit = worst - ideal
        unit = np.where(unit > 1e-12 * np.abs(ideal), unit, np.where(ideal != 0, np.abs(ideal), 1))
        horizon = ideal + _MARGIN * unit if given is None else given
        return cls(horizon, given is not None, unit, ideal, progress, horizon, unit)

    @property
    def width(self) -> Floats:
        return self.reference - self.ideal

    def volume(self, values: Floats) -> float:
        """Return the share of the frame that ``values`` dominate; a share cannot overflow."""
        ones = np.ones_like(self.ideal)
        return hypervolume((values - self.ideal) / self.width, ones, ones)

    def follow(self, values: Floats) -> "Frame":
        """Move on by one step, to the front with these ``values [N, m]``."""
        ideal = np.minimum(self.ideal, values.min(0))
        progress = np.maximum(self.progress / 2, self.ideal - ideal)
        horizon = self.horizon if self.given else self._grown(values, ideal)
        return replace(self, horizon=horizon, ideal=ideal, progress=progress).fitted(values)

    def fitted(self, values: Floats) -> "Frame":
        """Set the reference and the scale for a front."""
        ideal, reference = np.minimum(self.ideal, values.min(0)), self.horizon
        if not (values < reference).all(1).any():
            width = np.where(
                reference > ideal, reference - ideal, np.maximum(ideal - reference, self.unit)
            )
            reference = ideal + width * max(1, _MARGIN * ((values - ideal) / width).max(1).min())
        width = reference - ideal
        span = np.maximum(values[(values <= reference).all(1)].max(0) - ideal, self.progress)
        resolved = span > 1e-15 * width + 1e-12 * np.abs(ideal)
        scale = np.where(resolved, np.minimum(2 * span, width), width)
        return replace(self, ideal=ideal, reference=reference, scale=scale)

    def _grown(self, values: Floats, ideal: Floats) -> Floats:
        """Double the range of each objective whose outer half holds a worthwhile trade."""
        horizon = self.horizon.copy()
        for j, column in enumerate(values.T):
            width = horizon[j] - ideal[j]
            inner = values[column <= ideal[j] + width / 2]
            near = values[column <= ideal[j] + 4 * width]
            if len(inner) and ((inner.min(0) - near.min(0)) > _WORTHWHILE * self.scale / 2).any():
                horizon[j] += width
        return horizon
