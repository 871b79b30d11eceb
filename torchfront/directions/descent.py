"""θ and the projected descent directions of equations (2) and (3), for a batch of members."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.box import Box
from ..base.precision import precise
from .dual import Dual, clip, combine, slopes, solve_dual

_CHUNK_ELEMENTS = 2**21


class Descent(NamedTuple):
    directions: Tensor
    """v(x), ``[N, n]``, in the dtype of the points."""
    slopes: Tensor
    """D(x, v), the largest directional derivative, ``[N]``."""


def chunk_rows(jacobian_size: int) -> int:
    """Return how many members to solve at once, so that float64 temporaries stay small."""
    return max(1, _CHUNK_ELEMENTS // jacobian_size)


def stationarity(jacobians: Tensor, points: Tensor, box: Box, solver: str) -> Dual:
    """Solve for each member's θ and λ. θ is NaN where the Jacobian is not finite."""
    jacobians = precise(jacobians)
    finite = jacobians.isfinite().flatten(1).all(1)
    clean = jacobians.masked_fill(~finite[:, None, None], 0)
    weights, theta, certified = solve_dual(clean, box.room(points), solver)
    finite &= theta.isfinite()
    return Dual(weights, theta.masked_fill(~finite, torch.nan), certified & finite)


def descent(jacobians: Tensor, weights: Tensor, points: Tensor, box: Box) -> Descent:
    """Rebuild the directions from their dual ``weights [N, m]``."""
    jacobians = precise(jacobians)
    directions = clip(-combine(weights.to(jacobians.device), jacobians), box.room(points))
    return Descent(
        directions.to(points.dtype).to(points.device), slopes(jacobians, directions).amax(1)
    )
