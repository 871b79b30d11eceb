"""Launching Adam scouts: their length, their learning rate, and scoring on the whole data."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...evaluation.evaluator import Evaluator
from ...evaluation.gradients import GRADIENT_COST
from ..aim import Aim
from .adam import Adam, AdamRun, Schedule
from .points import ScoutPoints
from .protocol import Carryover, Launch, Outcome, side_by_side

# In steps: enough for a scout to settle at its aim, and for a pilot to rank the rates.
_LEAST_STEPS, _PILOT_STEPS = 100, 40
# The learning rates that the pilot races, as shares of the variables' root mean square.
_RATES = np.array([0.03, 0.1, 0.3])
# The rate's factor if all scouts gain and if all fail, and how far it may stray from the pilot's.
_RAISE, _LOWER = 1.1, 0.5
_MOST_RAISED, _MOST_LOWERED = 3, 1000
# A launch that the deadline cuts to less than one part in this many is not worth its scoring.
_SHORTEST_PART = 10


class Minibatch:
    """Scouts for objectives on a loader. Only their results are scored on the whole data."""

    def __init__(
        self,
        adam: Adam,
        evaluator: Evaluator,
        epoch_size: tuple[int, int],
        budget: Budget,
        ranks: Ranks,
    ) -> None:
        self._adam, self._evaluator, self._budget, self._ranks = adam, evaluator, budget, ranks
        self._batches, self._rows = epoch_size
        self.pilot_cost = GRADIENT_COST * len(_RATES) * _PILOT_STEPS / self._batches
        self._scoring_seconds = 0.0

    def allowance(self, wish: float) -> float:
        """Allow whole epochs, as a loader that does not shuffle needs, and one scoring."""
        return GRADIENT_COST * math.ceil(_LEAST_STEPS / self._batches) + 1.0

    def pilot(self, launch: Launch, limit: float, seed: int) -> Outcome | None:
        """Descend each aim at each of a few rates, and keep the rate that gains the most."""
        count, rates = len(launch.starts), _first_rates(launch.starts)
        rows = np.repeat(np.arange(count), len(rates))
        schedule = Schedule(int(_PILOT_STEPS * min(1, limit / self.pilot_cost)), seed)
        aim = launch.aim.rows(rows)
        run = self._descend(launch.starts[rows], aim, np.tile(rates, count), schedule)
        if run is None:
            return None
        with np.errstate(all="ignore"):
            first, last = aim(run.path[[0, -1]])[0].reshape(2, count, -1)
        gains = np.fmax(first - last, 0)
        best = int((gains / np.maximum(gains.max(1, keepdims=True), 1e-300)).sum(0).argmax())
        carryover = Carryover({"rate": rates[[best, best]]}, [])
        return Outcome(None, run.path[:, best :: len(rates)], run.costs, carryover)

    def scout(
        self, launch: Launch, allowance: float, carryover: Carryover, seed: int
    ) -> Outcome | None:
        budget, count = self._budget, len(launch.starts)
        rate, first_rate = carryover.notes.get("rate", _first_rates(launch.starts)[[1, 1]])
        epochs = (min(allowance, budget.left / count) - 1) / GRADIENT_COST
        # The descent leaves time for its scoring, so that a run ends close to its deadline.
        schedule = Schedule(int(epochs * self._batches), seed, self._scoring_seconds)
        run = self._descend(launch.starts, launch.aim, np.full(count, rate), schedule)
        if budget.late(schedule.margin):
            budget.fall_short_of_time()
        if run is None or len(run.path) < schedule.steps / _SHORTEST_PART:
            return None
        began = time.perf_counter()
        found = ScoutPoints.unrated(
            run.points, self._evaluator.values(run.points, past_deadline=True)
        )
        self._scoring_seconds = time.perf_counter() - began
        rate *= _rate_factor(launch, found.values)
        rate = np.clip(rate, first_rate / _MOST_LOWERED, first_rate * _MOST_RAISED)
        carryover = Carryover({"rate": np.array([rate, first_rate])}, [])
        return Outcome(found.finite(), run.path, run.costs + 1, carryover)

    def _descend(
        self, starts: Tensor, aim: Aim, rates: Floats, schedule: Schedule
    ) -> AdamRun | None:
        if schedule.steps < 1 or self._budget.exhausted:
            return None

        def work(rows: slice) -> AdamRun:
            return self._adam.descend(starts[rows], aim.rows(rows), rates[rows], schedule)

        points, paths, costs = zip(
            *self._ranks.share(work, len(starts), starts.device), strict=True
        )
        run = AdamRun(torch.cat(points), side_by_side(paths), np.concatenate(costs) / self._rows)
        self._budget.spend(run.costs.sum())
        return run


def _first_rates(starts: Tensor) -> Floats:
    return _RATES * (float(starts.square().mean().sqrt()) or 0.1)


def _rate_factor(launch: Launch, values: Floats) -> float:
    """Raise the rate a little if every scout beat its start; else lower it, by up to a half."""
    known = ~np.isnan(launch.values).any(1)
    with np.errstate(all="ignore"):
        failed = ~(launch.aim(values)[0] < launch.aim(launch.values)[0])[known]
    return _LOWER ** failed.mean() if failed.any() else _RAISE
