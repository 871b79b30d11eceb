"""When a call of ``run`` ends."""

import math
import time
from typing import NamedTuple

from ..base.budget import Budget
from ..base.settings import plain, require_number, require_whole
from ..report import StopReason
from .state import State


class Stall(NamedTuple):
    """When a front has stopped improving."""

    gain: float
    """The relative gain in hypervolume that still counts."""
    patience: int
    """The steps to wait for one."""
    exact: bool
    """Whether values have no noise and Θ is of the whole problem, so that a run may converge."""

    @classmethod
    def of(cls, stochastic: bool, early_stopping: bool, m: int) -> "Stall":
        """Noise keeps feeding a front with small gains, and a stochastic run's steps are long."""
        if not stochastic:
            return cls(1e-6, 30, exact=True)
        return cls(1e-3 * m, 8, exact=False) if early_stopping else cls(1e-4 * m, 30, exact=False)


class Limits:
    """The budgets of one call, counted from the state that it began with."""

    def __init__(
        self,
        start: State,
        budget: Budget,
        patience: int,
        max_steps: int | None,
        max_seconds: float | None,
        max_evals: float | None,
    ) -> None:
        if max_steps is not None:
            require_whole("max_steps", max_steps, 0)
        for name, value in (("max_seconds", max_seconds), ("max_evals", max_evals)):
            if value is not None:
                require_number(name, value, "of at least 0", lambda x: x >= 0)
        self._budget, self._patience, self._began = budget, patience, time.perf_counter()
        self._first_step, self._first_evaluation = start.step, start.evaluations
        self._steps, self._seconds, self._evals = (
            math.inf if given is None else plain(given)
            for given in (max_steps, max_seconds, max_evals)
        )

    @property
    def seconds(self) -> float:
        """All that the call was given."""
        return self._seconds

    def renew(self, state: State, reserve: float) -> None:
        """Set the budget for a step from ``state``, which leaves ``reserve`` seconds over."""
        limit, deadline = self._first_evaluation + self._evals, self._began + self._seconds
        self._budget.renew(state.evaluations, limit, deadline, reserve)

    def has_stepped(self, state: State) -> bool:
        return state.step != self._first_step

    def reached(self, state: State) -> StopReason | None:
        steps = state.step - self._first_step
        if steps >= self._steps:
            return StopReason.MAX_STEPS
        if self._budget.out_of_evaluations:
            return StopReason.MAX_EVALS
        if self._budget.out_of_time:
            return StopReason.MAX_SECONDS
        if steps and state.normalization and state.normalization.bottomless:
            return StopReason.UNBOUNDED
        # The count is the state's, so that it survives a resume. A stalled run gets as long again.
        stalled = steps and state.idle and state.idle % self._patience == 0
        return StopReason.STALLED if stalled else None

    def was_trial(self, state: State, reason: StopReason) -> bool:
        """Whether the budget was so small that the caller cannot have expected any learning."""
        brief = reason is StopReason.MAX_SECONDS and self._seconds < 1
        scarce = reason is StopReason.MAX_EVALS and not state.search.complete
        return brief or scarce or not self.has_stepped(state)

    def share_spent(self, step: int, evaluations: float) -> float | None:
        """Return how much of the tightest budget is gone, or None if there is no budget."""
        pairs = [
            (step - self._first_step, self._steps),
            (time.perf_counter() - self._began, self._seconds),
            (evaluations - self._first_evaluation, self._evals),
        ]
        shares = [min(1.0, spent / budget) for spent, budget in pairs if 0 < budget < math.inf]
        return max(shares, default=None)
