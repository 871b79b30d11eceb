"""Mutation and crossover: new points from old members, which may leave a local front."""

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import to_host
from ...base.box import Box
from ...sets.population import Population
from ..proposer import Context

# Among variables without conflict, those with the steepest slopes come first.
_TIE_BREAK = 1e-3
# Draws reach this share of the range beyond each side, and so land on a bound one time in three.
_OVERSHOOT = 0.25
# A mutation draws a number: below the first it moves along the front, above the second it crosses
# with its mate, and between them it mutates this many variables on average.
_MOVES_BELOW, _CROSSES_ABOVE, _MUTATED = 0.5, 0.8, 2
# Enough Jacobians to tell which variables move a member along the front.
_JACOBIANS = 16


def position_variables(front: Population, box: Box, context: Context) -> np.ndarray:
    """Mark the m - 1 variables that move members along the front.

    These are the variables over which the objectives disagree most: in the members' known
    Jacobians, one rises steeply where another falls.
    """
    scale, rows = context.normalization.scale, np.arange(len(front))
    known = context.rng.permutation(rows[front.has_jacobian(rows)])[:_JACOBIANS]
    jacobians, (lower, upper) = front.jacobians(known), box.window(front.points(rows[:1]))
    slopes = jacobians[:, : len(scale)].nan_to_num(0, 0, 0) * (upper - lower)
    slopes /= slopes.new_tensor(scale)[:, None]
    conflict = torch.minimum(slopes.amax(1), -slopes.amin(1)).clamp(min=0)
    columns = conflict + _TIE_BREAK * slopes.abs().sum(1)
    influence = to_host((columns / columns.sum(1, keepdim=True)).nan_to_num(0, 0, 0).sum(0))
    marked = np.zeros(len(influence), dtype=bool)
    marked[np.argsort(-influence, kind="stable")[: len(scale) - 1]] = True
    return marked


def draw_anew(points: Tensor, which: np.ndarray, box: Box, rng: np.random.Generator) -> Tensor:
    """Draw the marked variables anew, often on a bound, where the ends of a front tend to be."""
    share = np.zeros(which.shape)
    share[which] = rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, which.sum()).clip(0, 1)
    drawn = torch.lerp(*box.window(points), points.new_tensor(share))
    return box.clamp(torch.where(torch.from_numpy(which).to(points.device), drawn, points))


def mutants(count: int, front: Population, box: Box, context: Context) -> Tensor:
    """Move random members along the front, mutate a few variables, or cross them with a mate."""
    rng, positions = context.rng, position_variables(front, box, context)
    points, mates = (front.points(rng.integers(len(front), size=count)) for _ in range(2))
    n = points.shape[1]
    style, draws = rng.random((count, 1)), rng.random((count, n))
    crossed = torch.from_numpy((style > _CROSSES_ABOVE) & (draws < 0.5)).to(points.device)
    which = np.where(
        style < _MOVES_BELOW, positions, (style <= _CROSSES_ABOVE) & (draws < _MUTATED / n)
    )
    return draw_anew(torch.where(crossed, mates, points), which, box, rng)
