"""Moving points onto the feasible set, by Gauss-Newton steps on the constraints.

A step is the shortest one in the box that satisfies the linearised constraints, so it does not
depend on their units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, from_host, to_host
from ..base.precision import precise
from ..sets.dominance import covered
from ..sets.population import Population
from .problem import CountedProblem

# Each costs a backward pass. Beyond this many, the missed elements take turns.
_MOST_ROWS, _MOST_ELEMENTS = 256, 2**24
# Guesses at which constraints and bounds are active in the linearised problem.
_GUESSES = 6
# Keeps dependent or contradictory rows, which have unit length, from giving a leap.
_DAMPING = 1e-9
# The longest step, as a share of the variables' ranges, and the factor on one that failed.
_LONGEST, _RETREAT = 0.5, 0.25
# The length, in the same units, of the descent step whose projection shows the multipliers.
_TRIAL = 1e-3
# How far inside a step aims, in the same units, so that it does not just converge from outside.
_MARGINS = {torch.float32: 2e-6, torch.float64: 1e-8}


class Projection:
    def __init__(self, problem: CountedProblem) -> None:
        self._problem, self._constraints = problem, problem.constraints
        self._box, self._budget, self._m = problem.box, problem.budget, len(problem.names)

    def values(
        self, points: Tensor, worthy: Callable[[Floats], Mask]
    ) -> tuple[Tensor, Floats, Floats]:
        """Return points, values and elements. Infeasible points are moved if they are ``worthy``.

        The values are NaN for those that stay infeasible, or lie beyond the budget.
        """
        outputs = self._problem.outputs(points)
        if self._constraints and len(rows := np.flatnonzero(worthy(outputs[:, : self._m]))):
            points = points.clone()
            points[rows], outputs[rows] = self(points[rows], outputs[rows])
        return points, self._constraints.admit(outputs), outputs[:, self._m :]

    def scored(self, points: Tensor, front: Population) -> Population:
        """Return the feasible points. Others are moved first, unless the ``front`` covers them."""
        known = front.values[front.violation == 0]
        points, values, _ = self.values(points, lambda found: ~covered(found, by=known))
        return self._problem.feasible_at(points, values)

    def __call__(self, points: Tensor, outputs: Floats, rounds: int = 6) -> tuple[Tensor, Floats]:
        """Return the moved points and their outputs ``[N, m + c]``. Some may stay infeasible."""
        points, outputs, lengths = points.clone(), outputs.copy(), np.ones(len(points))
        met = np.zeros(len(self._constraints), dtype=bool)
        for turn in range(rounds):
            misses = self._constraints.misses(outputs[:, self._m :], strict=True)
            live = np.flatnonzero(misses.any(1) & np.isfinite(outputs).all(1) & (lengths > 1e-4))
            if len(live) == 0 or self._budget.exhausted:
                break
            missed = misses[live].any(0)
            met |= missed
            rows = self._rows(missed, met, turn, points[live].numel())
            jacobians = self._problem.jacobians(points[live], False, self._m + rows)
            if len(live := live[: len(jacobians)]) == 0:
                break
            linear = self._linearised(points[live], jacobians, outputs[live], rows)
            steps, norms = linear.nearest(torch.zeros_like(linear.ranges))[0], to_host(linear.norms)
            steps *= (_LONGEST / steps.abs().amax(1, keepdim=True)).clamp(max=1) * linear.ranges
            steps = steps.to(points.dtype).to(points.device)
            trials = self._box.clamp(points[live] + from_host(lengths[live, None], steps) * steps)
            found = self._problem.outputs(trials)
            before, after = (self._distance(x, rows, norms) for x in (outputs[live], found))
            better = (after < before) & np.isfinite(found).all(1)
            points[live[better]], outputs[live[better]] = trials[better], found[better]
            lengths[live] = np.minimum(np.where(better, 2, _RETREAT) * lengths[live], 1)
        return points, outputs

    def multipliers(self, points: Tensor, outputs: Floats, weights: Floats, near: Mask) -> Floats:
        """Estimate them for ``weights · F`` at feasible points, among the elements ``near [c]``."""
        found, m = np.zeros_like(outputs[:, self._m :]), self._m
        if len(rows := self._rows(near, near, 0, points.numel())) == 0:
            return found
        jacobians = self._problem.jacobians(points, False, np.r_[:m, m + rows])
        if (count := len(jacobians)) == 0:
            return found
        linear = self._linearised(points[:count], jacobians[:, m:], outputs[:count], rows)
        slopes = precise(jacobians[:, :m]).nan_to_num(0, 0, 0) * linear.ranges[:, None]
        gradients = from_host(weights[:count, None], slopes).bmm(slopes)[:, 0]
        length = _TRIAL / gradients.abs().amax(1, keepdim=True)
        _, multipliers = linear.nearest((-length * gradients).nan_to_num(0, 0, 0))
        found[:count, rows] = to_host((multipliers / length / linear.norms).nan_to_num(0, 0, 0))
        return found

    def _rows(self, missed: np.ndarray, met: np.ndarray, turn: int, size: int) -> Indices:
        """Choose the elements to linearise: the missed, the equalities, those missed earlier."""
        constraints = self._constraints
        wanted = np.flatnonzero(met | (constraints.lower == constraints.upper))
        wanted = np.random.default_rng(turn).permutation(wanted)
        most = max(1, min(_MOST_ROWS, _MOST_ELEMENTS // size))
        return np.sort(wanted[np.argsort(~missed[wanted], kind="stable")[:most]])

    def _distance(self, outputs: Floats, rows: Indices, norms: Floats) -> Floats:
        elements, (lower, upper) = outputs[:, self._m + rows], self._constraints.targets
        with np.errstate(all="ignore"):
            return (((elements - elements.clip(lower[rows], upper[rows])) / norms) ** 2).sum(1)

    def _linearised(
        self, points: Tensor, jacobians: Tensor, outputs: Floats, rows: Indices
    ) -> "_Linear":
        ranges = precise(self._box.ranges(points))
        slopes = precise(jacobians).nan_to_num(0, 0, 0) * ranges[:, None]
        norms = torch.linalg.vector_norm(slopes, dim=2)
        norms = torch.where(norms > 0, norms, torch.inf)
        elements = outputs[:, self._m + rows]
        lower, upper = (
            (from_host(side[rows] - elements, slopes) / norms).nan_to_num(0, torch.inf, -torch.inf)
            for side in self._constraints.targets
        )
        margin = ((upper - lower) / 2).clamp(max=_MARGINS[points.dtype])
        room = self._box.room(points) or (-torch.inf * ranges, torch.inf * ranges)
        least, most = ((side / ranges).nan_to_num(0, torch.inf, -torch.inf) for side in room)
        units = slopes / norms[..., None]
        return _Linear(units, lower + margin, upper - margin, least, most, ranges, norms)


class _Linear(NamedTuple):
    """Steps d in ``[least, most]`` with ``rows d`` in ``[lower, upper]``, in ``ranges``."""

    rows: Tensor
    """``[N, k, n]``, divided by their ``norms``."""
    lower: Tensor
    upper: Tensor
    least: Tensor
    most: Tensor
    ranges: Tensor
    norms: Tensor

    def nearest(self, wish: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step that is nearest to ``wish [N, n]``, and the rows' multipliers.

        It is a primal-dual active-set method, cut short: the next linearisation mends what is left.
        """
        rows, lower, upper = self.rows, self.lower, self.upper
        eye = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        multipliers, step = torch.zeros_like(lower), wish
        free, active = torch.ones_like(wish, dtype=torch.bool), None
        for _ in range(_GUESSES):
            level = rows.bmm(step[..., None])[..., 0] + multipliers
            target, before = level.clamp(lower, upper), active
            binding = (target != level) | (lower == upper)
            active = torch.cat([binding, free], 1)
            if before is not None and torch.equal(active, before):
                break
            moving = rows * binding[..., None] * free[:, None]
            excess = (rows.bmm(torch.where(free, wish, step)[..., None])[..., 0] - target) * binding
            multipliers = torch.linalg.solve_ex(
                moving.bmm(moving.mT) + _DAMPING * eye, excess
            ).result
            unclipped = wish - multipliers[:, None].bmm(rows)[:, 0]
            step = unclipped.clamp(self.least, self.most)
            free = step == unclipped
        return step.nan_to_num(0, 0, 0), multipliers.nan_to_num(0, 0, 0)
