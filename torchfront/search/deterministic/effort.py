"""Dividing evaluations among the kinds of work, by hypervolume gained per evaluation.

Nothing here looks at a clock, so that runs repeat.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...base.arrays import Floats, Indices

_DISCOUNT = 0.5
# What a blend or a steepest step gains, the next descent mostly overtakes.
_LASTING = np.array([1, 1, 1, 1, 1, 0.2, 0.2])


class Kind(IntEnum):
    CENTRE = 0
    """Descend all objectives alike."""
    END = 1
    """Descend some objectives at the expense of the others."""
    GAP = 2
    """Descend towards a hole in the front."""
    JUMP = 3
    """Descend from a mutated or recombined member."""
    SWEEP = 4
    """Scan every variable's range, then descend."""
    BLEND = 5
    """Evaluate a point on the line through two neighbours. The kinds before it are scouts."""
    PAPER = 6
    """Refine and explore."""


@dataclass
class Effort:
    """An account for each kind."""

    gains: Floats
    costs: Floats
    """Like the gains, a sum in which each earlier entry counts half."""
    credit: Floats
    """The evaluations that the kind is owed."""
    launches: Floats

    @classmethod
    def start(cls) -> "Effort":
        return cls(*np.zeros((4, len(Kind))))

    def funded(self, floors: Floats, scouting: float, dearest: float) -> "Effort":
        """Return accounts with new credit, of which the scouts get about ``scouting``.

        Each kind gets its share in ``floors``, and the rest goes by rate of gain. A kind can
        always save up for the ``dearest`` piece of work.
        """
        rates = _LASTING * (floors > 0) * self.gains / np.maximum(self.costs, 1e-9)
        merit = rates if rates.sum() > 0 else floors
        shares = floors + (1 - floors.sum()) * merit / merit.sum()
        total = scouting / max(shares[: Kind.BLEND].sum(), 0.6)
        credit = (self.credit + shares * total).clip(-4 * total, 2 * max(total, dearest))
        return Effort(self.gains.copy(), self.costs.copy(), credit, self.launches.copy())

    def draw(self, parallel: int, prices: Floats, left: float) -> Indices:
        """Give each lane to the kind of scout that is owed the most, and charge it."""
        kinds = []
        for _ in range(parallel):
            affordable = prices <= max(left, prices.min())
            kind = np.where(affordable, self.credit[: Kind.BLEND] - prices / 2, -np.inf).argmax()
            self.credit[kind] -= prices[kind]
            left -= prices[kind]
            kinds.append(kind)
        return np.sort(kinds)

    def record(self, kind: Kind, gain: float, cost: float) -> None:
        """Note what work gained. Scouts paid when they were drawn; the other kinds pay now."""
        if cost > 0:
            self.gains[kind] = _DISCOUNT * self.gains[kind] + max(gain, 0)
            self.costs[kind] = _DISCOUNT * self.costs[kind] + cost
            self.credit[kind] -= cost if kind >= Kind.BLEND else 0
