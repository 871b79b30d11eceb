"""Comparing gradients with differences of values, which reversal or straight-through sets apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Mask, to_host
from ..base.attempts import attempt
from ..base.box import Box
from ..loading.batch import Batch
from ..models.function import Function

# Shares of a tensor's norm. They suit float32, in which a float64 function may work inside.
_STEPS, _LONG_STEPS = (1e-4, 1e-3, 1e-2), (0.03, 0.2)
_ROUNDING = 300 * torch.finfo(torch.float32).eps
_TOLERANCE = 0.25
# Whatever bends a gradient does so for all tensors before it, so a few are enough.
_MOST_TENSORS = 5


class Disagreement(NamedTuple):
    off: Mask
    """The objectives whose gradient is not the slope of their values."""
    reversed: Mask
    """Those among them whose gradient points downhill."""


def compare_slopes(function: Function, point: Tensor, batch: Batch, box: Box) -> Disagreement:
    """Compare in the user's mode, on one random draw, at a point near the start."""
    sample = function.outputs.sample
    off, reversed_ = np.zeros((2, len(function.outputs.labels)), dtype=bool)
    point, loop = box.nearby(point), function.loop

    def values(at: Tensor) -> Floats:
        function.bind_buffers({})
        return to_host(loop.values(at[None], batch.copy()))[0]

    def compare() -> None:
        jacobian = loop.jacobians(point[None], batch.copy())[0].nan_to_num(0, 0, 0)
        centre = values(point)
        edges = np.cumsum([0, *(function.layout.sizes if function.layout else [len(point)])])
        for i in np.unique(np.linspace(0, len(edges) - 2, _MOST_TENSORS).astype(int)):
            direction = _direction(jacobian, point, slice(edges[i], edges[i + 1]))
            ratios = _ratios(values, centre, jacobian, point, direction, box)
            off[sample] |= ~np.isnan(ratios)
            if (ratios < 0).any():
                reversed_[sample] |= _downhill(values, jacobian, point, direction, box, ratios)

    with function.open(training=True, columns=sample):
        attempt(compare)  # The objectives need not be defined there.
    return Disagreement(off, reversed_)


def _direction(jacobian: Tensor, point: Tensor, part: slice) -> Tensor:
    """Return a move of one tensor, of its own size, along which every objective has a slope."""
    direction, norm = torch.zeros_like(point), torch.linalg.vector_norm
    for row in jacobian[:, part]:
        unit = (row / norm(row)).nan_to_num(0, 0, 0)
        direction[part] += unit if unit @ direction[part] >= 0 else -unit
    return (direction * norm(point[part]) / norm(direction)).nan_to_num(0, 0, 0)


def _ratios(
    values: Callable[[Tensor], Floats],
    centre: Floats,
    jacobian: Tensor,
    point: Tensor,
    direction: Tensor,
    box: Box,
) -> Floats:
    """Return each objective's change over its gradient's, where two steps say it is not 1."""
    found, doubts = np.full_like(centre, np.nan), np.zeros(len(centre))
    undecided = np.ones(len(centre), dtype=bool)
    for step in _STEPS:
        sides = [box.clamp(point + sign * step * direction) for sign in (1, -1)]
        expected = np.array([to_host(jacobian @ (side - point)) for side in sides])
        usable = undecided & (np.abs(expected) > _ROUNDING * np.abs(centre)).all(0)
        if not usable.any():
            continue
        with np.errstate(all="ignore"):
            ahead, behind = (np.array([values(side) for side in sides]) - centre) / expected
            # Where the two sides differ, a kink or a bend lies between them.
            straight = np.abs(ahead - behind) <= _TOLERANCE * np.maximum(np.abs(ahead), 1)
            ratio = (ahead + behind) / 2
        flat = usable & ((ahead == 0) | (behind == 0))
        agrees = usable & straight & (np.abs(ratio - 1) <= _TOLERANCE)
        doubts += usable & straight & ~agrees
        found = np.where(flat, 0, np.where(undecided & (doubts == 2), ratio, found))
        undecided &= ~agrees & np.isnan(found)
    return found


def _downhill(
    values: Callable[[Tensor], Floats],
    jacobian: Tensor,
    point: Tensor,
    direction: Tensor,
    box: Box,
    ratios: Floats,
) -> Mask:
    """Say whose negative ``ratios`` also hold over long steps.

    Between two jumps, the values of a rounding may have any slope. Across them, they follow its
    straight-through gradient.
    """
    same = ratios < 0
    for step in _LONG_STEPS:
        ahead, behind = (box.clamp(point + sign * step * direction) for sign in (1, -1))
        with np.errstate(all="ignore"):
            far = (values(ahead) - values(behind)) / to_host(jacobian @ (ahead - behind))
            same &= np.abs(far / ratios - 1) <= 2 * _TOLERANCE
    return same
