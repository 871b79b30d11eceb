"""Adam on each scout's φ, all scouts on the same minibatches."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats
from ...base.box import Box
from ...base.budget import Budget
from ...evaluation.gradients import Gradients
from ...loading.batch import Batch
from ...loading.data import Data
from ..aim import Aim

# Adam's betas. The usual 0.999 would outlast a scout.
_MOMENTUM, _MEMORY = 0.9, 0.99
# Scouts aim by a mean over about ten batches.
_SMOOTHING = 0.9
# Full steps from the first gradient alone would undo a trained member.
_WARM_UP = 10
# Iterate t has a weight in the mean that grows like t to this power.
_RECENCY = 5


class AdamRun(NamedTuple):
    points: Tensor
    """Each scout's averaged iterate, ``[S, n]``."""
    path: Floats
    """Running means of the minibatch values, ``[T, S, m]``."""
    costs: Floats
    """Each scout's evaluations, times the rows that they were made on."""


class Schedule(NamedTuple):
    steps: int
    seed: int
    margin: float = 0.0
    """The seconds to leave before the deadline."""


class Adam:
    def __init__(self, gradients: Gradients, data: Data, box: Box, budget: Budget) -> None:
        self._gradients, self._data, self._box, self._budget = gradients, data, box, budget

    def descend(self, starts: Tensor, aim: Aim, rates: Floats, schedule: Schedule) -> AdamRun:
        """Take Adam steps on this rank, at the learning ``rates [S]``.

        The result is a mean of the late iterates, which does what a decaying rate would without
        needing to know when the run ends.
        """
        scouts = _Scouts(self._gradients, self._box, starts, aim, rates)
        with self._gradients.open(noise=schedule.seed), np.errstate(all="ignore"):
            while True:
                with self._data.epoch(schedule.seed + len(scouts.path) + 1) as batches:
                    for batch in batches:
                        scouts.advance(batch)
                        if len(scouts.path) >= schedule.steps or self._budget.late(schedule.margin):
                            mean = self._box.clamp(scouts.mean)
                            return AdamRun(mean, np.array(scouts.path), scouts.costs)


class _Scouts:
    def __init__(
        self, gradients: Gradients, box: Box, starts: Tensor, aim: Aim, rates: Floats
    ) -> None:
        self._gradients, self._box = gradients, box
        self._aim, self._rates = aim, starts.new_tensor(rates[:, None])
        self._x, self.mean = starts.clone(), starts.clone()
        self._momentum, self._square = torch.zeros_like(starts), torch.zeros_like(starts)
        self._level = np.full(aim.target.shape, np.nan)
        self.path: list[Floats] = []
        self.costs = np.zeros(len(starts))

    def advance(self, batch: Batch) -> None:
        t = len(self.path) + 1
        _, gradients, costs = self._gradients(self._x, batch, self._weigh)
        gradients.nan_to_num_(0, 0, 0)
        self._momentum.lerp_(gradients * self._rates, 1 - _MOMENTUM)
        self._square.lerp_(gradients.square_(), 1 - _MEMORY)
        root = self._square.sqrt().add_(torch.finfo(gradients.dtype).tiny ** 0.5)
        size = (1 - _MEMORY**t) ** 0.5 * min(1, t / _WARM_UP)
        self._x = self._box.clamp(self._x.addcdiv_(self._momentum, root, value=-size))
        self.mean.lerp_(self._x, (_RECENCY + 1) / (_RECENCY + t))
        self.path.append(self._level.copy())
        self.costs += costs * batch.rows

    def _weigh(self, values: Floats, rows: slice) -> Floats:
        """Weigh by running means: one batch is too noisy to say which objective lags."""
        level = self._level[rows]
        if np.isnan(level).any():
            level[:] = np.where(np.isnan(level) & np.isfinite(values), values, level)
            self._aim = self._aim.anchored(self._level)
        weights = self._aim.rows(rows)(level)[1]
        rate = max(1 / (len(self.path) + 1), 1 - _SMOOTHING)
        np.add(level, rate * (values - level), out=level, where=np.isfinite(values))
        return weights
