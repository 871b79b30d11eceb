"""The work that one step has done, and how much more the budget allows."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ...base.budget import Budget
from ...optim.costs import Cost, Costs

# The first piece of work, whose pace is unknown, ends after this share of the time to any deadline.
_UNTIMED_SHARE = 0.07
# These shares of a step are worth another. Time is planned less exactly, so more is left over.
_TIME_LEFT_OVER, _EVALUATIONS_LEFT_OVER = 0.15, 0.5


class Account:
    def __init__(self, costs: Costs, budget: Budget, reserve: float) -> None:
        """It leaves ``reserve`` evaluations for what follows the step."""
        self._costs, self._budget, self._reserve = costs, budget, reserve
        self.work = 0.0

    @property
    def evaluations_left(self) -> float:
        return max(self._budget.left - self._reserve, 0)

    @property
    def work_in_time(self) -> float:
        """What fits before any deadline, at the recent pace. Every rank must ask."""
        return self._budget.fits(self._costs.pace.seconds)

    def steps_in_evaluations(self, runs: float = 1, scores: int = 0) -> float:
        """Return the training steps that the evaluations allow each of some runs."""
        each = self.evaluations_left / runs - scores * self._costs.score.evaluations
        return each / self._costs.training_step.evaluations

    def affordable_steps(self, runs: float = 1, scores: int = 0) -> float:
        """Return those that both the evaluations and the time allow."""
        in_time = self.work_in_time / runs - scores * self._costs.pause
        return min(
            self.steps_in_evaluations(runs, scores), in_time / self._costs.training_step.work
        )

    def pay(self, cost: Cost, count: float) -> None:
        self.work += count * cost.work
        self._budget.spend(count * cost.evaluations)

    def end_run(self, step: float) -> None:
        """After a last ``step`` of this work, end the run unless much is left all the same."""
        if self.work_in_time < _TIME_LEFT_OVER * step:
            self._budget.fall_short_of_time()
        elif self.steps_in_evaluations() < _EVALUATIONS_LEFT_OVER * step:
            self._budget.fall_short_of_evaluations()

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Measure the pace of the work that is paid for meanwhile."""
        pace, began, before = self._costs.pace, time.perf_counter(), self.work
        with self._budget.limited(1.0 if pace.seconds else _UNTIMED_SHARE):
            yield
        pace.record(time.perf_counter() - began, self.work - before)
