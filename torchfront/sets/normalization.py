"""The objectives' normalization: an ideal point, a nadir estimate, a reference point and units.

Everything here commutes with shifting or scaling an objective.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats
from .dominance import covered, dominated, nondominated, proper
from .volume import hypervolume

# A reference lies this far out, so that the worst member of interest still adds volume.
_MARGIN = 1.1
# An objective's range doubles if the members in its outer half add this share to the hypervolume of
# the other objectives.
_WORTHWHILE = 0.04
# The distances below are in units of ``scale``, which is about twice the front's range.
# With a reference point farther out than this, the front's own volume would be lost to rounding.
_FARTHEST = 1000
# A reference point this far from the ideal point lies just beyond the front.
_CLOSE = 0.6
# A point beyond the reach starts a new part of the front if it beats every member by this much in
# some objective. With two objectives every such point is an extreme, so it must lead by more.
_NOVEL, _NOVEL_OF_TWO = 0.05, 0.25


@dataclass(frozen=True)
class Normalization:
    nadir: Floats
    """The worst values of interest: the user's ``reference``, or an estimate that may grow."""
    given: bool
    """Whether the user set the nadir."""
    unit: Floats
    """The range in the payoff table; it stands in where the front has no range of its own."""
    ideal: Floats
    """Each objective's best value so far."""
    progress: Floats
    """How far the ideal moved lately."""
    reference: Floats
    """The nadir, pushed out if need be so that some member lies inside."""
    scale: Floats
    """The units in which objectives are compared: twice the front's range or its progress."""
    goal: Floats | None = None
    """The user's ``reference``, where only the cap follows it and ``nadir`` is an estimate."""

    @classmethod
    def start(
        cls, ideal: Floats, worst: Floats, progress: Floats, given: Floats | None
    ) -> "Normalization":
        unit = worst - ideal
        unit = np.where(unit > 1e-12 * np.abs(ideal), unit, np.where(ideal != 0, np.abs(ideal), 1))
        nadir = ideal + _MARGIN * unit if given is None else given
        return cls(nadir, given is not None, unit, ideal, progress, nadir, unit)

    @property
    def width(self) -> Floats:
        return self.reference - self.ideal

    @property
    def reach(self) -> Floats:
        """The worst values of a new member. One beyond an estimate shows that it is too tight."""
        return self.reference if self.given else self.reference + self.width

    @property
    def cap_reference(self) -> Floats:
        """The reference for thinning. With many objectives a far one keeps only the front's rim."""
        if self.goal is not None and (self.ideal < self.goal).all():
            return self.goal
        if self.given or len(self.ideal) <= 2:
            return self.reference
        return np.minimum(self.reference, self.ideal + _CLOSE * self.scale)

    @property
    def bottomless(self) -> bool:
        """Whether some objective has fallen so far that it seems to have no minimum."""
        return bool(((self.ideal < -1e15) & (self.nadir - self.ideal > 1e6 * self.unit)).any())

    def volume(self, values: Floats) -> float:
        """Return the dominated share of the box from the ideal to the reference point."""
        ones = np.ones_like(self.ideal)
        return hypervolume((values - self.ideal) / self.width, ones, ones, rough=True)

    def widened(self, finds: Floats, front: Floats) -> "Normalization":
        """Widen the ranges to the ``finds`` beyond the reach that no member comes close to.

        A payoff table misses most of a range that starts flat, and doubling would take too long.
        """
        far = finds[(finds > self.reach).any(1)]
        slack = (_NOVEL_OF_TWO if len(self.ideal) == 2 else _NOVEL) * self.scale
        if self.given or len(far := far[~covered(far + slack, by=front)]) == 0:
            return self
        far = far[~dominated(far, by=finds[nondominated(finds)])]
        return self._holding(far).fitted(np.concatenate([front, far]))

    def around(self, front: Floats) -> "Normalization":
        """Widen the ranges to the whole ``front``, however little volume its ends add."""
        return self if self.given else self._holding(front[proper(front, self.width)])

    def towards(self, goal: Floats) -> "Normalization":
        """Widen the ranges to a user's reference, but let the search go beyond it.

        Where local fronts abound, the way to a better one leads far outside any sensible reference.
        """
        return replace(self, nadir=np.maximum(self.nadir, goal), given=False, goal=goal)

    def _holding(self, values: Floats) -> "Normalization":
        worst = self.ideal + _MARGIN * (values.max(0, initial=-np.inf) - self.ideal)
        return replace(self, nadir=np.maximum(self.nadir, worst))

    def follow(self, values: Floats, noisy: bool = False) -> "Normalization":
        """Move on by one step, to the front with these ``values [N, m]``."""
        ideal = np.minimum(self.ideal, values.min(0))
        progress = np.maximum(self.progress / 2, self.ideal - ideal)
        nadir = self.nadir if self.given else self._grown(values, ideal, noisy)
        return replace(self, nadir=nadir, ideal=ideal, progress=progress).fitted(values)

    def fitted(self, values: Floats) -> "Normalization":
        """Set the reference and the scale for a front."""
        ideal, reference = np.minimum(self.ideal, values.min(0)), self.nadir
        if not (values < reference).all(1).any():
            width = np.where(
                reference > ideal, reference - ideal, np.maximum(ideal - reference, self.unit)
            )
            reference = ideal + width * max(1, _MARGIN * ((values - ideal) / width).max(1).min())
            if self.given:  # Until it is reached, it must not narrow the search to one member.
                reference = np.maximum(reference, ideal + _MARGIN * self.unit)
        width = reference - ideal
        inside = values[(values <= reference).all(1)]
        inside = inside[proper(inside, width)] if len(ideal) > 2 else inside
        extent = np.maximum(inside.max(0) - ideal, self.progress)
        resolved = extent > 1e-30 * width + 1e-12 * np.abs(ideal)
        scale = np.where(resolved, np.minimum(2 * extent, width), width)
        if not self.given:
            reference = np.minimum(reference, ideal + _FARTHEST * scale)
        return replace(self, ideal=ideal, reference=reference, scale=scale)

    def _grown(self, values: Floats, ideal: Floats, noisy: bool) -> Floats:
        """Double the range of each objective whose outer half adds volume in the other objectives.

        A small addition is enough if it exceeds that of the quarter before. The slope then grows,
        as on a concave front, whereas towards a useless extreme it shrinks. A ``noisy`` front has
        too few members, and too much chance in their places, to show a slope.
        """
        nadir, ones = self.nadir.copy(), np.ones(len(ideal) - 1)
        for j, position in enumerate(((values - ideal) / (self.nadir - ideal)).T):
            if not ((position > 0.5) & (position <= 4)).any():
                continue
            others = np.delete((values - ideal) / (_CLOSE * self.scale), j, axis=1)
            quarter, half, whole = (
                hypervolume(others[position <= edge], ones, ones, rough=True)
                for edge in (0.25, 0.5, 4)
            )
            before = np.inf if noisy else max(half - quarter, 1e-9 * whole)
            if whole - half > min(_WORTHWHILE * whole, before):
                nadir[j] += nadir[j] - ideal[j]
        return nadir
