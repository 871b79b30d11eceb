"""L-BFGS scouts on redrawn data."""

import numpy as np
from torch import Tensor

from ...base.box import Box
from ...base.budget import Budget
from ...directions.curvature import Curvature
from ...evaluation.evaluator import Evaluator
from ...evaluation.gradients import Gradients
from ...evaluation.redraw import Redraw
from ...sets.member import Member
from .dense import Dense
from .lbfgs import Lbfgs, LbfgsRun
from .points import ScoutPoints
from .protocol import Goal


class Redrawn(Lbfgs):
    """Each run descends a new draw. Only its ends are offered, once the judge has scored them."""

    def __init__(
        self, gradients: Gradients, redraw: Redraw, judge: Evaluator, box: Box, budget: Budget
    ) -> None:
        self._gradients, self._box, self._budget = gradients, box, budget
        self._redraw, self._judge = redraw, judge

    def descend(
        self,
        starts: Tensor,
        aim: Goal,
        curvature: Curvature | Dense,
        allowance: float,
        tolerance: float,
    ) -> LbfgsRun:
        self._batch = self._redraw.batch(starts)
        run = super().descend(starts, aim, curvature, allowance - 1, tolerance)
        outputs = self._judge.measure([Member(point, {}) for point in run.ends])
        found = ScoutPoints.unrated(run.ends, self._judge.constraints.admit(outputs)).finite()
        path = np.concatenate([run.path[:-1], outputs[None]])
        return run._replace(found=found, path=path, costs=run.costs + 1)
