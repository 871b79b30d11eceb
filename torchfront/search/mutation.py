"""New start points from old members, for scouts that must leave a local front."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.box import Box


def window(points: Tensor, box: Box) -> tuple[Tensor, Tensor]:
    """Return the range ``[S, n]`` to search: the box, or the points' own size on an open side."""
    reach = 2 * (points.abs() + points.square().mean(1, keepdim=True).sqrt())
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
    columns = conflict + 1e-3 * slopes.abs().sum(1)
    influence = to_host((columns / columns.sum(1, keepdim=True)).nan_to_num(0, 0, 0).sum(0))
    marked = np.zeros(len(influence), dtype=bool)
    marked[np.argsort(-influence, kind="stable")[: len(scale) - 1]] = True
    return marked


def redraw(points: Tensor, which: np.ndarray, box: Box, rng: np.random.Generator) -> Tensor:
    """Draw the marked variables anew, often on a bound, where the ends of a front tend to be."""
    share = np.zeros(which.shape)
    share[which] = rng.uniform(-0.25, 1.25, which.sum()).clip(0, 1)
    drawn = torch.lerp(*window(points, box), points.new_tensor(share))
    return box.clamp(torch.where(torch.from_numpy(which).to(points.device), drawn, points))


def jump(
    points: Tensor, mates: Tensor, positions: np.ndarray, box: Box, rng: np.random.Generator
) -> Tensor:
    """Move each point along the front, mutate a few variables, or cross it with its mate."""
    count, n = points.shape
    style, draws = rng.random((count, 1)), rng.random((count, n))
    crossed = torch.from_numpy((style > 0.8) & (draws < 0.5)).to(points.device)
    which = np.where(style < 0.5, positions, (style <= 0.8) & (draws < 2 / n))
    return redraw(torch.where(crossed, mates, points), which, box, rng)


def blend(points: Tensor, mates: Tensor, box: Box, rng: np.random.Generator) -> Tensor:
    """Return points between each point and its mate, or now and then beyond one of them."""
    count = len(points)
    between, beyond = rng.uniform(0.25, 0.75, count), rng.uniform(-1, 2, count)
    share = np.where(rng.random(count) < 0.85, between, beyond)
    return box.clamp(points.lerp(mates, points.new_tensor(share[:, None])))
