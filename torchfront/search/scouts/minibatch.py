"""Launching Adam scouts: their length, their learning rate, and scoring on the whole data."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats
from ...evaluation.evaluator import Evaluator
from ..aim import Aim
from .adam import AdamRun, Schedule, descend
from .points import ScoutPoints
from .protocol import Carryover, Launch, Outcome, side_by_side

_LEAST_STEPS, _PILOT_STEPS = 100, 40
# The learning rates that the pilot races, as shares of the variables' root mean square.
_RATES = np.array([0.03, 0.1, 0.3])


class Minibatch:
    """Scouts for objectives on a loader. Only their results are scored on the whole data."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._batches, self._rows = evaluator.data.epoch_size
        self.pilot_cost = 2 * len(_RATES) * _PILOT_STEPS / self._batches
        self._scoring_seconds = 0.0

    def allowance(self, wish: float) -> float:
        """Allow whole epochs, as a loader that does not shuffle needs, and one scoring."""
        return 2.0 * math.ceil(_LEAST_STEPS / self._batches) + 1

    def pilot(self, launch: Launch, limit: float, seed: int) -> Outcome | None:
        """Descend each aim at each of a few rates, and keep the rate that gains the most."""
        count, rates = len(launch.starts), _first_rates(launch.starts)
        rows = np.repeat(np.arange(count), len(rates))
        steps = int(_PILOT_STEPS * min(1, limit / self.pilot_cost))
        schedule = Schedule(steps, seed, self._evaluator.budget.deadline)
        run = self._descend(
            launch.starts[rows], launch.aim.rows(rows), np.tile(rates, count), schedule
        )
        if run is None:
            return None
        with np.errstate(all="ignore"):
            first, last = launch.aim.rows(rows)(run.path[[0, -1]])[0].reshape(2, count, -1)
        gains = np.fmax(first - last, 0)
        best = int((gains / np.maximum(gains.max(1, keepdims=True), 1e-300)).sum(0).argmax())
        memory = Carryover({"rate": rates[[best, best]]}, [])
        return Outcome(None, run.path[:, best :: len(rates)], run.costs, memory)

    def scout(
        self, launch: Launch, allowance: float, memory: Carryover, seed: int
    ) -> Outcome | None:
        budget, count = self._evaluator.budget, len(launch.starts)
        rate, first_rate = memory.notes.get("rate", _first_rates(launch.starts)[[1, 1]])
        epochs = (min(allowance, budget.left / count) - 1) / 2
        # The descent leaves time for its scoring, so that a run ends close to its deadline.
        schedule = Schedule(
            int(epochs * self._batches), seed, budget.deadline - self._scoring_seconds
        )
        run = self._descend(launch.starts, launch.aim, np.full(count, rate), schedule)
        if time.perf_counter() >= schedule.deadline:
            budget.deadline = schedule.deadline  # There is no time for another launch either.
        if run is None or len(run.path) < schedule.steps / 10:
            return None
        found = ScoutPoints.unrated(run.points, self._score(run.points))
        rate = np.clip(rate * _rate_factor(launch, found.values), first_rate / 1000, first_rate * 3)
        memory = Carryover({"rate": np.array([rate, first_rate])}, [])
        return Outcome(found.finite(), run.path, run.costs + 1, memory)

    def _descend(
        self, starts: Tensor, aim: Aim, rates: Floats, schedule: Schedule
    ) -> AdamRun | None:
        evaluator = self._evaluator
        if schedule.steps < 1 or evaluator.exhausted:
            return None

        def work(rows: slice) -> AdamRun:
            return descend(evaluator, starts[rows], aim.rows(rows), rates[rows], schedule)

        runs = evaluator.ranks.share(work, len(starts), starts.device)
        points, paths, costs = zip(*runs, strict=True)
        run = AdamRun(torch.cat(points), side_by_side(paths), np.concatenate(costs) / self._rows)
        evaluator.budget.used += run.costs.sum()
        return run

    def _score(self, points: Tensor) -> Floats:
        """Evaluate on the whole data, past the deadline too: the descent would be lost otherwise."""
        budget, began = self._evaluator.budget, time.perf_counter()
        deadline, budget.deadline = budget.deadline, math.inf
        values = self._evaluator.values(points)
        budget.deadline, self._scoring_seconds = deadline, time.perf_counter() - began
        return values


def _first_rates(starts: Tensor) -> Floats:
    return _RATES * (float(starts.square().mean().sqrt()) or 0.1)


def _rate_factor(launch: Launch, values: Floats) -> float:
    """Raise the rate a little if every scout beat its start; else lower it, by up to a half."""
    known = ~np.isnan(launch.values).any(1)
    with np.errstate(all="ignore"):
        failed = ~(launch.aim(values)[0] < launch.aim(launch.values)[0])[known]
    return 0.5 ** failed.mean() if failed.any() else 1.1
