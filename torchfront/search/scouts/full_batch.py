"""Launching L-BFGS scouts: their length, and what they inherit."""

import numpy as np
import torch

from ...evaluation.evaluator import Evaluator
from .curvature import Curvature
from .lbfgs import LbfgsRun, descend
from .points import ScoutPoints
from .protocol import Carryover, Launch, Outcome, side_by_side

# In evaluations, two to a round.
_SHORTEST, _LONGEST = 40.0, 100.0
_TOLERANCE = 1e-6


class FullBatch:
    """Scouts for objectives that are evaluated on all of their data at once."""

    pilot_cost = 32.0

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        # A longer memory saves rounds, but should not cost more than the model does.
        self._pairs = int(np.clip(0.4 * evaluator.work / len(evaluator.box.lower), 10, 60))

    def allowance(self, wish: float) -> float:
        return min(max(wish, _SHORTEST), _LONGEST)

    def pilot(self, launch: Launch, limit: float, seed: int) -> Outcome | None:
        fresh = Curvature.empty(launch.starts, self._pairs)
        outcome = self._run(launch, fresh, min(self.pilot_cost, limit), tolerance=0.0)
        # The pilot's curvature is in the objectives' raw units, and of no use to later scouts.
        return outcome and outcome._replace(memory=Carryover({}, []))

    def scout(
        self, launch: Launch, allowance: float, memory: Carryover, seed: int
    ) -> Outcome | None:
        return self._run(launch, self._inherit(launch, memory), allowance, _TOLERANCE)

    def _inherit(self, launch: Launch, memory: Carryover) -> Curvature:
        """Give each scout the curvature of the last scout that ended nearest to its start."""
        if not memory.tensors:
            return Curvature.empty(launch.starts, self._pairs)
        ends = memory.notes["ends"]
        with np.errstate(all="ignore"):
            offsets = (launch.values[:, None] - ends) * launch.aim.inverse_scale[:, None]
            distance = np.fmin(np.abs(offsets).sum(2), np.inf)  # NaN becomes infinity.
        curvature = Curvature(*(part[distance.argmin(1)] for part in memory.tensors))
        strangers = np.isinf(distance.min(1))
        for part in (curvature.inverse, curvature.gamma, curvature.stiffness):
            part[strangers] = 0
        return curvature

    def _run(
        self, launch: Launch, curvature: Curvature, allowance: float, tolerance: float
    ) -> Outcome | None:
        evaluator, (starts, _, aim) = self._evaluator, launch
        allowance = min(allowance, evaluator.budget.left / len(starts))
        if allowance < 4 or evaluator.exhausted:
            return None

        def work(rows: slice) -> LbfgsRun:
            mine = Curvature(*(part[rows] for part in curvature))
            run = descend(evaluator, starts[rows], aim.rows(rows), mine, allowance, tolerance)
            return run._replace(found=run.found._replace(scout=run.found.scout + rows.start))

        runs = evaluator.ranks.share(work, len(starts), starts.device)
        found, paths, curvatures, costs = zip(*runs, strict=True)
        path = side_by_side(paths)
        evaluator.budget.used += np.concatenate(costs).sum()
        tensors = [torch.cat(parts) for parts in zip(*curvatures, strict=True)]
        memory = Carryover({"ends": path[-1]}, tensors)
        return Outcome(ScoutPoints.join(list(found)), path, np.concatenate(costs), memory)
