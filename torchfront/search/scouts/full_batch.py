"""Launching L-BFGS scouts: their length, and what they inherit."""

import numpy as np

from ...base.box import Box
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...directions.curvature import Curvature
from ...evaluation.backend_choice import Choice
from ...evaluation.gradients import GRADIENT_COST
from .lbfgs import Lbfgs
from .protocol import Carryover, Launch, Outcome

# In evaluations. A shorter scout has not yet learnt its curvature, and a longer one follows an aim
# that is out of date.
_SHORTEST, _LONGEST = 40.0, 100.0
_PILOT = 32.0
# A cheap function's time goes by the number of calls, so its first scouts are many and short. In a
# closed box they soon show any range that a shorter pilot has missed.
_SHORTEST_CHEAP, _PILOT_CHEAP = 16.0, 12.0
# A scout stops when a step promises less than this share of the front's range.
_TOLERANCE = 1e-6
# More curvature pairs save rounds, but should not cost more than the model does.
_PAIRS_PER_WORK, _FEWEST_PAIRS, _MOST_PAIRS = 0.4, 10, 60


class FullBatch:
    """Scouts for objectives that are evaluated on all of their data at once."""

    def __init__(
        self, lbfgs: Lbfgs, choice: Choice, box: Box, budget: Budget, ranks: Ranks
    ) -> None:
        self._lbfgs, self._budget, self._ranks = lbfgs, budget, ranks
        pairs = _PAIRS_PER_WORK * choice.work / len(box.lower)
        self._pairs = int(np.clip(pairs, _FEWEST_PAIRS, _MOST_PAIRS))
        self._cheap = choice.cheap
        self.pilot_cost = _PILOT_CHEAP if choice.cheap and box.is_closed else _PILOT

    def allowance(self, wish: float) -> float:
        shortest = _SHORTEST_CHEAP if self._cheap and not self._budget.scarce else _SHORTEST
        return min(max(wish, shortest), _LONGEST)

    def pilot(self, launch: Launch, limit: float, seed: int) -> Outcome | None:
        fresh = Curvature.empty(launch.starts, self._pairs)
        outcome = self._run(launch, fresh, min(self.pilot_cost, limit), tolerance=0.0)
        # The pilot's curvature is in the objectives' raw units, and of no use to later scouts.
        return outcome and outcome._replace(carryover=Carryover({}, []))

    def scout(
        self, launch: Launch, allowance: float, carryover: Carryover, seed: int
    ) -> Outcome | None:
        outcome = self._run(launch, self._inherit(launch, carryover), allowance, _TOLERANCE)
        if outcome is None or launch.values.shape[1] <= 3:
            return outcome
        # Among many objectives little is dominated, so unfinished trials would crowd out the ends.
        return outcome._replace(found=outcome.found.at(outcome.path[-1]))

    def _inherit(self, launch: Launch, carryover: Carryover) -> Curvature:
        """Give each scout the curvature of the last scout that ended nearest to its start."""
        if not carryover.tensors:
            return Curvature.empty(launch.starts, self._pairs)
        ends = carryover.notes["ends"]
        with np.errstate(all="ignore"):
            offsets = (launch.values[:, None] - ends) * launch.aim.inverse_scale[:, None]
            distance = np.fmin(np.abs(offsets).sum(2), np.inf)  # NaN becomes infinity.
        curvature = Curvature(*(part[distance.argmin(1)] for part in carryover.tensors))
        strangers = np.isinf(distance.min(1))
        for part in (curvature.inverse, curvature.gamma, curvature.stiffness):
            part[strangers] = 0
        return curvature

    def _run(
        self, launch: Launch, curvature: Curvature, allowance: float, tolerance: float
    ) -> Outcome | None:
        budget, (starts, _, aim) = self._budget, launch
        allowance = min(allowance, budget.left / len(starts))
        if allowance < 2 * GRADIENT_COST or budget.exhausted:
            return None
        run = self._lbfgs.shared(self._ranks, starts, aim, curvature, allowance, tolerance)
        carryover = Carryover({"ends": run.path[-1]}, run.curvature)
        return Outcome(run.found, run.path, run.costs, carryover)
