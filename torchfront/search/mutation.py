"""New start points from old members, for scouts that must leave a local front."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.box import Box

# On an open side, variables are drawn within this many times their own and the typical size.
_OPEN_REACH = 2
# Among variables without conflict, those with the steepest slopes come first.
_TIE_BREAK = 1e-3
# Draws reach this share of the range beyond each side, and so land on a bound one time in three.
_OVERSHOOT = 0.25
# A jump draws a number: below the first it moves along the front, above the second it crosses with
# its mate, and between them it mutates this many variables on average.
_MOVES_BELOW, _CROSSES_ABOVE, _MUTATED = 0.5, 0.8, 2
# Most blends lie near the middle of two neighbours; the rest may extend the front.
_INTERPOLATED, _BETWEEN, _BEYOND = 0.85, (0.25, 0.75), (-1, 2)


def window(points: Tensor, box: Box) -> tuple[Tensor, Tensor]:
    """Return the range ``[S, n]`` to search: the box, or the points' own size on an open side."""
    reach = _OPEN_REACH * (points.abs() + points.square().mean(1, keepdim=True).sqrt())
    reach = torch.where(reach > 0, reach, 1)
    lower = torch.where(box.lower.isinf(), points - reach, box.lower)
    return lower, torch.where(box.upper.isinf(), points + reach, box.upper)


def position_variables(jacobians: Tensor, scale: Floats, width: Tensor) -> np.ndarray:
    """Mark the m - 1 variables that move members along the front.

    These are the variables over which the objectives disagree most: in the members'
    ``jacobians [N, m, n]``, one rises steeply where another falls.
    """
    slopes = jacobians.nan_to_num(0, 0, 0) / jacobians.new_tensor(scale)[:, None] * width
    conflict = torch.minimum(slopes.amax(1), -slopes.amin(1)).clamp(min=0)
    columns = conflict + _TIE_BREAK * slopes.abs().sum(1)
    influence = to_host((columns / columns.sum(1, keepdim=True)).nan_to_num(0, 0, 0).sum(0))
    marked = np.zeros(len(influence), dtype=bool)
    marked[np.argsort(-influence, kind="stable")[: len(scale) - 1]] = True
    return marked


def redraw(points: Tensor, which: np.ndarray, box: Box, rng: np.random.Generator) -> Tensor:
    """Draw the marked variables anew, often on a bound, where the ends of a front tend to be."""
    share = np.zeros(which.shape)
    share[which] = rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, which.sum()).clip(0, 1)
    drawn = torch.lerp(*window(points, box), points.new_tensor(share))
    return box.clamp(torch.where(torch.from_numpy(which).to(points.device), drawn, points))


def jump(
    points: Tensor, mates: Tensor, positions: np.ndarray, box: Box, rng: np.random.Generator
) -> Tensor:
    """Move each point along the front, mutate a few variables, or cross it with its mate."""
    count, n = points.shape
    style, draws = rng.random((count, 1)), rng.random((count, n))
    crossed = torch.from_numpy((style > _CROSSES_ABOVE) & (draws < 0.5)).to(points.device)
    which = np.where(
        style < _MOVES_BELOW, positions, (style <= _CROSSES_ABOVE) & (draws < _MUTATED / n)
    )
    return redraw(torch.where(crossed, mates, points), which, box, rng)


def blend(points: Tensor, mates: Tensor, box: Box, rng: np.random.Generator) -> Tensor:
    """Return points between each point and its mate, or now and then beyond one of them."""
    count = len(points)
    between, beyond = rng.uniform(*_BETWEEN, count), rng.uniform(*_BEYOND, count)
    share = np.where(rng.random(count) < _INTERPOLATED, between, beyond)
    return box.clamp(points.lerp(mates, points.new_tensor(share[:, None])))
