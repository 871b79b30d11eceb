"""Dividing evaluations among the kinds of work, by hypervolume gained per evaluation.

Nothing here looks at a clock, so that runs repeat.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...base.arrays import Floats, Indices

# What worked two steps ago says little about now.
_DISCOUNT = 0.5
# Scouts keep this share of a step however well the other kinds do, since only they find new parts.
_SCOUTS_SHARE = 0.6
# In steps' worth of evaluations: how much a kind may owe, and how much it may save up.
_MOST_DEBT, _MOST_SAVINGS = 4, 2


class Kind(IntEnum):
    """Each names a task of ``benchmarks.ablation`` that is worse without it."""

    CENTRE = 0
    """Descend all objectives alike: the networks, on a short budget."""
    END = 1
    """Descend some objectives at the expense of the others: the networks."""
    GAP = 2
    """Descend towards a hole in the front: ``adult``, and WFG2 on a short budget."""
    JUMP = 3
    """Descend from a mutated or recombined member: rotated ZDT4."""
    SWEEP = 4
    """Scan every variable's range, then descend: the multimodal CEC09 problems."""
    BLEND = 5
    """Evaluate a point on the line through two neighbours, or a mutant: WFG7 and DTLZ2."""
    PAPER = 6
    """Refine and explore. The kinds before the blend are scouts."""


# What a blend or a steepest step gains, the next descent mostly overtakes.
_LASTING = np.array([0.2 if kind in (Kind.BLEND, Kind.PAPER) else 1.0 for kind in Kind])


def floors(on_weights: bool, has_hooks: bool, light: bool) -> Floats:
    """Return the share of the evaluations that each kind gets whether or not it gains."""
    # A network's weights interact too much for a mutation to pay, but a module may just hold the
    # variables of a function like ZDT4. A mutation would undo what a gradient hook does, such as
    # keeping pruned weights at zero.
    escape = 0.0 if has_hooks else 0.005 if on_weights else 0.15
    shares = {
        Kind.CENTRE: 0.04,  # It gains at once when it can, so it needs little protection.
        Kind.END: 0.25,  # An end may gain nothing for several steps, and then widen the front.
        Kind.GAP: 0.1,
        Kind.JUMP: escape,
        Kind.SWEEP: escape,
        Kind.BLEND: 0.15 if light else 0.03,
        Kind.PAPER: 0.03,
    }
    return np.array([shares[kind] for kind in Kind])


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
        total = scouting / max(shares[: Kind.BLEND].sum(), _SCOUTS_SHARE)
        credit = (self.credit + shares * total).clip(
            -_MOST_DEBT * total, _MOST_SAVINGS * max(total, dearest)
        )
        return Effort(self.gains.copy(), self.costs.copy(), credit, self.launches.copy())

    def draw(self, count: int, prices: Floats, left: float) -> Indices:
        """Give each of ``count`` places to the kind that is owed most, and charge it."""
        kinds = []
        for _ in range(count):
            affordable = prices <= max(left, prices.min())
            kind = np.where(affordable, self.credit[: Kind.BLEND] - prices / 2, -np.inf).argmax()
            self.credit[kind] -= prices[kind]
            left -= prices[kind]
            kinds.append(kind)
        return np.sort(kinds)

    def turn(self, kinds: Indices) -> int:
        """Count these scouts as launched, and return the number of end scouts before them."""
        before = int(self.launches[Kind.END])
        self.launches += np.bincount(kinds, minlength=len(Kind))
        return before

    def record(self, kind: Kind, gain: float, cost: float) -> None:
        """Note what work gained. Scouts paid when they were drawn; the other kinds pay now."""
        if cost > 0:
            self.gains[kind] = _DISCOUNT * self.gains[kind] + max(gain, 0)
            self.costs[kind] = _DISCOUNT * self.costs[kind] + cost
            self.credit[kind] -= cost if kind >= Kind.BLEND else 0
