"""Launching Adam scouts: their length, their learning rate, and scoring on the whole data."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats
from ..evaluator import Evaluator
from .adam import Course, Walk, walk
from .aim import Aim
from .finds import Finds
from .scouts import Launch, Memory, Outcome, side_by_side

_LEAST_STEPS, _PILOT_STEPS = 100, 40
# The learning rates that the pilot races, as shares of the variables' root mean square.
_RATES = np.array([0.03, 0.1, 0.3])


class Minibatch:
    """Scouts for objectives on a loader. Only their results are scored on the whole data."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._batches, self._rows = evaluator.data.census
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
        course = Course(steps, seed, self._evaluator.budget.deadline)
        trip = self._walk(launch.starts[rows], launch.aim.rows(rows), np.tile(rates, count), course)
        if trip is None:
            return None
        with np.errstate(all="ignore"):
            first, last = launch.aim.rows(rows)(trip.path[[0, -1]])[0].reshape(2, count, -1)
        gains = np.fmax(first - last, 0)
        best = int((gains / np.maximum(gains.max(1, keepdims=True), 1e-300)).sum(0).argmax())
        memory = Memory({"rate": rates[[best, best]]}, [])
        return Outcome(None, trip.path[:, best :: len(rates)], trip.costs, memory)

    def scout(self, launch: Launch, allowance: float, memory: Memory, seed: int) -> Outcome | None:
        budget, count = self._evaluator.budget, len(launch.starts)
        rate, first_rate = memory.notes.get("rate", _first_rates(launch.starts)[[1, 1]])
        epochs = (min(allowance, budget.left / count) - 1) / 2
        # The walk leaves time for its scoring, so that a run ends close to its deadline.
        course = Course(int(epochs * self._batches), seed, budget.deadline - self._scoring_seconds)
        trip = self._walk(launch.starts, launch.aim, np.full(count, rate), course)
        if time.perf_counter() >= course.deadline:
            budget.deadline = course.deadline  # There is no time for another launch either.
        if trip is None or len(trip.path) < course.steps / 10:
            return None
        finds = Finds.unrated(trip.points, self._score(trip.points))
        rate = np.clip(rate * _rate_factor(launch, finds.values), first_rate / 1000, first_rate * 3)
        memory = Memory({"rate": np.array([rate, first_rate])}, [])
        return Outcome(finds.finite(), trip.path, trip.costs + 1, memory)

    def _walk(self, starts: Tensor, aim: Aim, rates: Floats, course: Course) -> Walk | None:
        evaluator = self._evaluator
        if course.steps < 1 or evaluator.exhausted:
            return None

        def work(rows: slice) -> Walk:
            return walk(evaluator, starts[rows], aim.rows(rows), rates[rows], course)

        walks = evaluator.team.share(work, len(starts), starts.device)
        points, paths, costs = zip(*walks, strict=True)
        trip = Walk(torch.cat(points), side_by_side(paths), np.concatenate(costs) / self._rows)
        evaluator.budget.used += trip.costs.sum()
        return trip

    def _score(self, points: Tensor) -> Floats:
        """Evaluate on the whole data, past the deadline too: the walk would be lost otherwise."""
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
