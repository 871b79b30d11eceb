"""Batched backtracking, and the paper's two tests of a trial point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, as_index
from ..base.settings import Settings
from ..evaluation.problem import CountedProblem
from ..evaluation.projection import Projection
from ..sets.dominance import covered, covers

Test = Callable[[Floats, Indices, Floats], Mask]
"""Given trial values ``[K, m]``, their rows in the batch and their step sizes, which pass?"""

# Under vmap, this many trials cost about as much as one.
_LADDER_ROWS = 24
_FIRST_RUNGS = 3


class Steps(NamedTuple):
    """The searches that succeeded, in batch order."""

    rows: Indices
    points: Tensor
    values: Floats
    constraints: Floats
    sizes: Floats


def armijo(start: Floats, slopes: Floats, candidates: Floats, gamma: float) -> Test:
    """Procedure 3: sufficient decrease from a candidate no better than the start, or from it."""

    def test(values: Floats, rows: Indices, sizes: Floats) -> Mask:
        needed = values - (gamma * sizes * slopes[rows])[:, None]
        monotone = (needed <= start[rows]).all(1)
        return monotone | covers(np.maximum(needed, start[rows]), some_of=candidates)

    return test


def novel(candidates: Floats, reach: Floats) -> Test:
    """Line 23 of Algorithm 5: better than each candidate in some objective, and within reach."""
    return lambda values, rows, sizes: ~covered(values, by=candidates) & (values <= reach).all(1)


def _finite(values: Floats) -> Mask:
    return np.isfinite(values).all(1)


class LineSearch:
    def __init__(self, problem: CountedProblem, settings: Settings, smallest: float) -> None:
        self._problem, self._box, self._budget = problem, problem.box, problem.budget
        self._settings, self._smallest, self._projection = settings, smallest, Projection(problem)
        ranks, vectorized = problem.ranks.size, problem.choice.vectorized
        self._first_rungs = max(ranks, _FIRST_RUNGS if vectorized else 1)
        self._free_rows = _LADDER_ROWS if vectorized else ranks

    def first_trial(self, origins: Tensor, directions: Tensor, test: Test) -> tuple[Steps, Tensor]:
        """Try ``alpha0`` alone, without constraints, and also return the Jacobians where it passes.

        A quasi-Newton step nearly always passes, and then one forward pass has served for both.
        """
        size = self._settings.alpha0
        trials = self._box.clamp(origins.add(directions, alpha=size))
        values, jacobians = self._problem.linearised(trials, self._settings.to_the_letter)
        sizes = np.full(len(values), size)
        rows = np.flatnonzero(_finite(values) & test(values, np.arange(len(values)), sizes))
        steps = Steps(rows, trials[rows], values[rows], np.empty((len(rows), 0)), sizes[rows])
        return steps, jacobians[rows]

    def backtrack(
        self,
        origins: Tensor,
        directions: Tensor,
        test: Test,
        first: float | None = None,
        smallest: float | None = None,
    ) -> Steps:
        """Find for each row the largest step ``first * delta**h`` that passes ``test``.

        ``first`` is ``alpha0`` unless given. A row gives up at the ``smallest`` step, or when the
        budget ends. Non-finite values never pass. Trials are projected on any constraints, as they
        are on the box.
        """
        count = len(origins)
        sizes, values = np.zeros(count), np.empty((count, len(self._problem.names)))
        points = torch.empty_like(origins)
        elements = np.empty((count, len(self._problem.constraints)))
        waiting, size, tried = np.arange(count), first or self._settings.alpha0, 0
        smallest = smallest or self._smallest
        while len(waiting) and size > smallest and not self._budget.exhausted:
            ladder = size * self._settings.delta ** np.arange(self._rungs(waiting, tried))
            ladder = ladder[ladder > smallest]
            rows, trial_sizes = np.repeat(waiting, len(ladder)), np.tile(ladder, len(waiting))
            index = as_index(rows, origins.device)
            trials = origins[index].addcmul_(
                origins.new_tensor(trial_sizes)[:, None], directions[index]
            )
            trials = self._box.clamp(trials)  # x + d can round past a bound.
            trials, trial_values, trial_elements = self._projection.values(trials, _finite)
            passed = _finite(trial_values) & test(trial_values, rows, trial_sizes)
            passed = passed.reshape(len(waiting), len(ladder))
            done = passed.any(1)
            if done.any():
                passing = np.flatnonzero(done) * len(ladder) + passed[done].argmax(1)
                found = waiting[done]
                sizes[found], values[found] = trial_sizes[passing], trial_values[passing]
                points[found], elements[found] = trials[passing], trial_elements[passing]
            waiting, size, tried = (
                waiting[~done],
                ladder[-1] * self._settings.delta,
                tried + len(ladder),
            )
        found = np.flatnonzero(sizes)
        return Steps(found, points[found], values[found], elements[found], sizes[found])

    def _rungs(self, waiting: Indices, tried: int) -> int:
        """Say how many step sizes to try in one call.

        Under vmap, or on idle ranks, a few more rows cost next to nothing, and the accepted step is
        the same. The paper's steps alone go one by one, so that their counts are the paper's.
        """
        if self._settings.all_members_step:
            return 1
        return max(1, min(tried + self._first_rungs, self._free_rows // len(waiting)))
