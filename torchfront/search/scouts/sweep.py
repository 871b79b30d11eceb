"""A global line search in every variable at once.

A gradient holds one slope per variable. Sampling all variables across their ranges, each in its
own random order, therefore gives n slope curves from one batch of points. Their integrals are the
objective's profile along each variable: exact where variables do not interact, and an average
over the others where they do. Each variable moves to the lowest point of its profile.
"""

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, as_index
from ...evaluation.evaluator import Evaluator
from ..mutation import window

# The samples of each stage, and the share of its range that the next stage zooms in on.
_STAGES = ((40, 1 / 4), (24, 1 / 8), (8, 0.0))
SWEEP_COST = 2 * sum(samples for samples, _ in _STAGES)


def sweep(
    evaluator: Evaluator, points: Tensor, pinned: np.ndarray, weights: Floats, seed: int
) -> tuple[Tensor, int]:
    """Minimise ``weights · F`` from ``points [S, n]``, holding the ``pinned`` variables.

    Returns the new points and the evaluations made on this rank.
    """
    rng, cost = np.random.default_rng(seed), 0
    held = torch.from_numpy(pinned).to(points.device)
    lower, upper = (torch.where(held, points, side) for side in window(points, evaluator.box))
    for samples, zoom in _STAGES:
        if evaluator.budget.late:
            break
        ranks = rng.permuted(np.tile(np.arange(samples)[:, None, None], points.shape[1]), axis=0)
        order = as_index(ranks, points.device)
        trials = evaluator.box.clamp(lower.lerp(upper, order.to(points.dtype) / (samples - 1)))
        gradients = _gradients(evaluator, trials.flatten(0, 1), weights).view_as(trials)
        slopes = torch.empty_like(trials).scatter_(0, order.expand_as(trials), gradients)
        points = lower.lerp(upper, _lowest(slopes) / (samples - 1))
        reach = zoom * (upper - lower) / 2
        lower, upper = (points - reach).maximum(lower), (points + reach).minimum(upper)
        cost += 2 * samples * len(points)
    return evaluator.box.clamp(points), cost


def _gradients(evaluator: Evaluator, trials: Tensor, weights: Floats) -> Tensor:
    def weigh(values: Floats, rows: slice) -> Floats:
        return np.tile(weights, (len(values), 1))

    backend, batch = evaluator.backend, evaluator.data.first()
    with evaluator.function.open():
        parts = [backend.gradients(chunk, batch, weigh)[1] for chunk in trials.split(backend.chunk)]
    return torch.cat(parts).nan_to_num_(0, 0, 0)


def _lowest(slopes: Tensor) -> Tensor:
    """Return where, in grid units, the integral of ``slopes [K, ...]`` over axis 0 is least."""
    left, right = slopes[:-1], slopes[1:]
    rise = (left + right) / 2
    turn = torch.where((left < 0) & (right > 0), left / (left - right), (rise < 0).to(rise.dtype))
    depth = rise.cumsum(0) - rise + turn * (left + turn * (right - left) / 2)
    cell = depth.min(0, keepdim=True).indices
    return (cell + turn.gather(0, cell))[0]
