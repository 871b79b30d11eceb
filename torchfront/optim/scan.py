"""The coordinate scan: a global line search in every variable at once.

A gradient holds one slope per variable. Sampling all variables across their ranges, each in its
own random order, therefore gives n slope curves from one batch of points. Their integrals are the
objective's profile along each variable: exact where variables do not interact, and an average
over the others where they do. Each variable moves to the lowest point of its profile.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Mask, as_index
from ..evaluation.gradients import GRADIENT_COST
from ..evaluation.problem import CountedProblem

# The samples of each stage, and the share of its range that the next stage zooms in on.
_STAGES = ((40, 1 / 4), (24, 1 / 8), (8, 0.0))
SCAN_COST = GRADIENT_COST * sum(samples for samples, _ in _STAGES)


def scan(
    problem: CountedProblem, points: Tensor, pinned: Mask, weights: Floats, seed: int
) -> Tensor:
    """Minimise a weighted sum from ``points [S, n]``, holding the ``pinned`` variables.

    The ``weights`` are on the objectives, and perhaps on the constraints' elements after them.
    """

    def work(rows: slice) -> tuple[Tensor, int]:
        return _on_this_rank(problem, points[rows], pinned[rows], weights, seed + rows.start)

    parts = problem.ranks.share(work, len(points), points.device)
    problem.budget.spend(sum(cost for _, cost in parts))
    return torch.cat([moved for moved, _ in parts])


def _on_this_rank(
    problem: CountedProblem, points: Tensor, pinned: Mask, weights: Floats, seed: int
) -> tuple[Tensor, int]:
    rng, box, cost = np.random.default_rng(seed), problem.box, 0
    gradients = problem.gradients(with_constraints=len(weights) > len(problem.names))
    batch, held = problem.full_batch(points), torch.from_numpy(pinned).to(points.device)
    lower, upper = (torch.where(held, points, side) for side in box.window(points))
    for samples, zoom in _STAGES:
        if problem.budget.late():
            break
        grid = np.tile(np.arange(samples)[:, None, None], points.shape[1])
        order = as_index(rng.permuted(grid, axis=0), points.device)
        trials = box.clamp(lower.lerp(upper, order.to(points.dtype) / (samples - 1)))
        with gradients.open():
            found = gradients.of_one_sum(trials.flatten(0, 1), batch, weights)
        found = found.nan_to_num_(0, 0, 0).view_as(trials)
        slopes = torch.empty_like(trials).scatter_(0, order.expand_as(trials), found)
        points = lower.lerp(upper, _lowest(slopes) / (samples - 1))
        reach = zoom * (upper - lower) / 2
        lower, upper = (points - reach).maximum(lower), (points + reach).minimum(upper)
        cost += GRADIENT_COST * samples * len(points)
    return box.clamp(points), cost


def _lowest(slopes: Tensor) -> Tensor:
    """Return where, in grid units, the integral of ``slopes [K, ...]`` over axis 0 is least."""
    left, right = slopes[:-1], slopes[1:]
    rise = (left + right) / 2
    turn = torch.where((left < 0) & (right > 0), left / (left - right), (rise < 0).to(rise.dtype))
    depth = rise.cumsum(0) - rise + turn * (left + turn * (right - left) / 2)
    cell = depth.min(0, keepdim=True).indices
    return (cell + turn.gather(0, cell))[0]
