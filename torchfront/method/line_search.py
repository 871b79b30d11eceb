"""Batched backtracking, and the paper's two tests of a trial point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, as_index
from ..base.box import Box
from ..base.budget import Budget
from ..base.settings import Settings
from ..evaluation.evaluator import Evaluator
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
    def __init__(
        self,
        evaluator: Evaluator,
        box: Box,
        budget: Budget,
        settings: Settings,
        vectorized: bool,
        ranks: int,
        smallest: float,
    ) -> None:
        self._smallest = smallest
        self._evaluator, self._box, self._budget, self._settings = evaluator, box, budget, settings
        self._projection = Projection(evaluator, box, budget)
        self._first_rungs = max(ranks, _FIRST_RUNGS if vectorized else 1)
        self._free_rows = _LADDER_ROWS if vectorized else ranks

    def backtrack(self, origins: Tensor, directions: Tensor, test: Test) -> Steps:
        """Find for each row the largest step ``alpha0 * delta**h`` that passes ``test``.

        A row gives up at the smallest step, or when the budget ends. Non-finite values never pass.
        Trials are projected on any constraints, as they are on the box.
        """
        count = len(origins)
        sizes, values = np.zeros(count), np.empty((count, len(self._evaluator.names)))
        points = torch.empty_like(origins)
        elements = np.empty((count, len(self._evaluator.constraints)))
        waiting, size, tried = np.arange(count), self._settings.alpha0, 0
        while len(waiting) and size > self._smallest and not self._budget.exhausted:
            ladder = size * self._settings.delta ** np.arange(self._rungs(waiting, tried))
            ladder = ladder[ladder > self._smallest]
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
                first = np.flatnonzero(done) * len(ladder) + passed[done].argmax(1)
                found = waiting[done]
                sizes[found], values[found] = trial_sizes[first], trial_values[first]
                points[found], elements[found] = trials[first], trial_elements[first]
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
        if self._settings.search is None:
            return 1
        return max(1, min(tried + self._first_rungs, self._free_rows // len(waiting)))
