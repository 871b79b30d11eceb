"""Projecting a trained member on its limits, by Broyden's method.

The directions are the constraints' gradients on training rows. How far to go along them is learnt
from its scores alone, so a limit is met on validation rows without a gradient there.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, from_host, to_host
from ..evaluation.problem import CountedProblem
from ..loading.data import Data
from ..sets.member import Member
from ..sets.population import Population

# The trials along one set of directions, and how many of them may come no closer.
_MOST_TRIALS, _MOST_FAILURES = 8, 2
# Meeting some limits may break others, whose gradients are then added, up to this many times.
_MOST_TURNS = 3
# The target lies inside the limits by this share of the miss, so that a short step is feasible too.
_OVERSHOOT = 0.15
# The root mean square of the longest step, in the weights' scales.
_LONGEST = 0.5
# The pseudo-inverse's cut-off. Nearly parallel gradients would otherwise give a huge step.
_LEAST_SINGULAR_VALUE = 1e-3


class Secant:
    def __init__(self, problem: CountedProblem, sample: Data) -> None:
        self._problem, self._sample, self._constraints = problem, sample, problem.constraints
        self._box, self._budget = problem.box, problem.budget

    def __call__(
        self, found: Population, scales: Tensor, score: Callable[[Member], Population], seed: int
    ) -> tuple[Population, int]:
        """Return the closest that ``score`` gave for one member, and the number of Jacobians."""
        constraints, rows, turns = self._constraints, np.arange(0), 0
        while not found.feasible and turns < _MOST_TURNS and not self._budget.late():
            (nearest,), _ = constraints.nearest(found.constraints)
            missed = nearest[constraints.misses(found.constraints)[0, nearest] > 0]
            if np.isin(missed, rows).all():
                break
            rows, turns = np.union1d(rows, missed), turns + 1
            slopes = self._slopes(found.members[0], rows, seed) * scales
            found = self._along(found, rows, slopes, scales, score)
        return found, turns

    def _slopes(self, member: Member, rows: Indices, seed: int) -> Tensor:
        """Take them in training mode, since that of a quantiser may have none."""
        point, columns = member.point, len(self._problem.names) + rows
        batches = list(self._sample.usable(self._sample.batches()))
        mean = self._problem.jacobian_on(
            batches, member, noise=seed, training=True, columns=columns
        )
        return mean * ((self._box.lower < point) & (point < self._box.upper))

    def _along(
        self,
        best: Population,
        rows: Indices,
        slopes: Tensor,
        scales: Tensor,
        score: Callable[[Member], Population],
    ) -> Population:
        (start,), norms = best.members, torch.linalg.vector_norm(slopes, dim=1)
        directions, units = (slopes / norms[:, None]).nan_to_num(0, 0, 0), to_host(norms)
        if not (units > 0).all():
            return best
        gram, targets = to_host(directions @ directions.T), self._targets(best.constraints[0])[rows]
        model, place, failures = gram, np.zeros(len(rows)), 0
        error = (best.constraints[0, rows] - targets) / units
        for _ in range(_MOST_TRIALS):
            step = -np.linalg.pinv(model, _LEAST_SINGULAR_VALUE) @ error
            length = np.sqrt(max(step @ gram @ step, 0) / len(start.point))
            if not length > 0 or failures > _MOST_FAILURES or self._budget.late():
                break
            step *= min(1, _LONGEST / length)
            point = start.point + scales * (from_host(place + step, directions) @ directions)
            trial = score(start._replace(point=self._box.clamp(point)))
            if not np.isfinite(trial.outputs).all():
                break
            after = (trial.constraints[0, rows] - targets) / units
            model = model + np.outer(after - error - model @ step, step) / (step @ step)
            if not self._constraints.misses(trial.constraints)[0, rows].any():
                return trial
            if after @ after < error @ error:
                best, place, error = trial, place + step, after
            else:
                failures += 1
        return best

    def _targets(self, elements: Floats) -> Floats:
        lower, upper = self._constraints.targets
        inside = _OVERSHOOT * np.abs(elements - elements.clip(lower, upper))
        inside = np.minimum(inside, (upper - lower) / 2)
        return elements.clip(lower + inside, upper - inside)
