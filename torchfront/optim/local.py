"""Solving scalarized subproblems by L-BFGS: how long a descent is, and what it inherits."""

from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..base.arrays import Floats
from ..directions.curvature import Curvature
from ..evaluation.gradients import GRADIENT_COST
from ..evaluation.problem import CountedProblem
from ..sets.population import Population
from .lbfgs import Descents, descend_on_all_ranks
from .scalarization import Scalarization

# In evaluations. A shorter descent has not yet learnt its curvature, and by the end of a longer one
# the front has moved away from its target.
_SHORTEST, _LONGEST = 40.0, 100.0
_FOR_PAYOFF = 32.0
# A cheap function's time goes by the number of calls, so its first descents are many and short. In
# a closed box they soon show any range that a shorter payoff table has missed.
_SHORTEST_CHEAP, _FOR_PAYOFF_CHEAP = 16.0, 12.0
# A descent stops when a step promises less than this share of the front's range.
_TOLERANCE = 1e-6
# More curvature pairs save rounds, but should not cost more than the model does.
_PAIRS_PER_WORK, _FEWEST_PAIRS, _MOST_PAIRS = 0.4, 10, 60


class Subproblems(NamedTuple):
    """Where descents start and what they minimise, one row each."""

    starts: Tensor
    values: Floats
    """The values at the starts; NaN for a mutated start."""
    scalarization: Scalarization


class WarmStart(NamedTuple):
    """The curvature with which earlier descents ended, and the values at which they did."""

    values: Floats
    curvature: list[Tensor]


class Solutions(NamedTuple):
    found: Population
    path: Floats
    """The values along the way, ``[T, S, m]``."""
    warm_start: WarmStart | None = None


class LocalSolver(Protocol):
    """Both methods return None when the budget allows no descent."""

    shortest: float
    longest: float
    """The evaluations of one descent."""
    for_payoff: float
    """The same for a row of the payoff table."""

    def sketch(self, subproblems: Subproblems, allowance: float, seed: int) -> Solutions | None:
        """Descend in the objectives' raw units, whose ranges are not yet known."""

    def solve(
        self, subproblems: Subproblems, allowance: float, warm: WarmStart | None, seed: int
    ) -> Solutions | None:
        """Descend each subproblem, on ``allowance`` evaluations."""


class BoxSolver:
    """The ``LocalSolver`` for problems that have no constraints but their bounds."""

    def __init__(self, problem: CountedProblem) -> None:
        self._problem, cheap = problem, problem.choice.cheap
        pairs = _PAIRS_PER_WORK * problem.choice.work / len(problem.box.lower)
        self._pairs = int(np.clip(pairs, _FEWEST_PAIRS, _MOST_PAIRS))
        self.shortest = _SHORTEST_CHEAP if cheap and not problem.budget.scarce else _SHORTEST
        self.longest = _LONGEST
        self.for_payoff = _FOR_PAYOFF_CHEAP if cheap and problem.box.is_closed else _FOR_PAYOFF

    def sketch(self, subproblems: Subproblems, allowance: float, seed: int) -> Solutions | None:
        run = self._descend(subproblems, None, allowance, tolerance=0.0)
        return run and Solutions(run.found, run.path)

    def solve(
        self, subproblems: Subproblems, allowance: float, warm: WarmStart | None, seed: int
    ) -> Solutions | None:
        if (run := self._descend(subproblems, warm, allowance, _TOLERANCE)) is None:
            return None
        found, ends = run.found, run.path[-1]
        if ends.shape[1] > 3:
            # Among many objectives little is dominated, so unfinished trials would crowd out the
            # last iterates. The farthest ones stay too, as they lead to the front's corners.
            farthest = (found.values == found.values.max(0, initial=-np.inf)).any(1)
            found = found.where(farthest | (found.values[:, None] == ends).all(2).any(1))
        return Solutions(found, run.path, WarmStart(ends, run.curvature))

    def _descend(
        self, subproblems: Subproblems, warm: WarmStart | None, allowance: float, tolerance: float
    ) -> Descents | None:
        problem, (starts, _, merit) = self._problem, subproblems
        allowance = min(allowance, problem.budget.left / len(starts))
        if allowance < 2 * GRADIENT_COST or problem.budget.exhausted:
            return None
        curvature = _inherited(subproblems, warm) if warm else Curvature.empty(starts, self._pairs)
        return descend_on_all_ranks(problem, starts, merit, curvature, allowance, tolerance)


def _inherited(subproblems: Subproblems, warm: WarmStart) -> Curvature:
    """Give each descent the curvature of the earlier one that ended nearest to its start."""
    with np.errstate(all="ignore"):
        offsets = subproblems.values[:, None] - warm.values
        offsets *= subproblems.scalarization.inverse_scale[:, None]
        distance = np.fmin(np.abs(offsets).sum(2), np.inf)  # NaN becomes infinity.
    curvature = Curvature(*(part[distance.argmin(1)] for part in warm.curvature))
    unrelated = np.isinf(distance.min(1))
    for part in (curvature.inverse, curvature.gamma, curvature.mean_squares):
        part[unrelated] = 0
    return curvature
