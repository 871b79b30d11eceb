"""θ and the projected descent directions of equations (2) and (3), for a batch of members.

Under constraints a direction must also meet their linearisations, as in Fliege and Vaz (2016), and
θ is then 0 exactly at a KKT point. The Jacobians ``[N, m + k, n]`` end with the rows of k
constraints, and ``slack [N, 2, k]`` says how far each may fall and rise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.box import Box
from ..base.precision import precise
from .dual import GAP, Dual, Room, clip, combine, slopes, solve_dual

_CHUNK_ELEMENTS = 2**21


class SteepestDirections(NamedTuple):
    directions: Tensor
    """v(x), ``[N, n]``, in the dtype of the points."""
    slopes: Tensor
    """D(x, v), the largest directional derivative, ``[N]``."""


def chunk_rows(jacobian_size: int) -> int:
    """Return how many members to solve at once, so that float64 temporaries stay small."""
    return max(1, _CHUNK_ELEMENTS // jacobian_size)


def stationarity(
    jacobians: Tensor, points: Tensor, box: Box, solver: str, slack: Tensor | None = None
) -> Dual:
    """Solve for each member's θ and weights. θ is NaN where the Jacobian is not finite."""
    return common_dual(jacobians, box.room(points), solver, slack)


def common_dual(
    jacobians: Tensor, room: Room, solver: str, slack: Tensor | None, gap: float = GAP
) -> Dual:
    """Do ``stationarity`` for directions within ``room``."""
    jacobians = precise(jacobians)
    finite = jacobians.isfinite().flatten(1).all(1)
    clean = jacobians.masked_fill(~finite[:, None, None], 0)
    if slack is None or slack.numel() == 0:
        weights, theta, certified = solve_dual(clean, clean[:, :0, 0], room, solver, gap)
    else:
        weights, theta, certified = _constrained(clean, slack.to(clean), room, solver, gap)
    finite &= theta.isfinite()
    return Dual(weights, theta.masked_fill(~finite, torch.nan), certified & finite)


def descent(
    jacobians: Tensor, weights: Tensor, points: Tensor, box: Box, m: int
) -> SteepestDirections:
    """Rebuild the directions from their dual ``weights [N, m + k]``."""
    jacobians = precise(jacobians)
    directions = clip(-combine(weights.to(jacobians.device), jacobians), box.room(points))
    steepest = slopes(jacobians[:, :m], directions).amax(1)
    return SteepestDirections(directions.to(points.dtype).to(points.device), steepest)


def _constrained(jacobians: Tensor, slack: Tensor, room: Room, solver: str, gap: float) -> Dual:
    """Make a row of each limit that a direction could reach. A lower one's weight is negative."""
    k = slack.shape[2]
    m, norms = jacobians.shape[1] - k, torch.linalg.vector_norm(jacobians, dim=2)
    longest = 2 * norms[:, :m].amin(1, keepdim=True)  # Any longer direction is worse than none.
    distances = (slack.clamp(min=0) / norms[:, None, m:]).nan_to_num(torch.inf).flatten(1)
    (sides,) = (distances < longest).any(0).nonzero(as_tuple=True)
    rows, signs = m + sides % k, torch.where(sides < k, -1, 1)
    factors = (signs / norms[:, rows]).nan_to_num(0, 0, 0)
    limits = jacobians[:, rows] * factors[..., None]
    dual = solve_dual(
        torch.cat([jacobians[:, :m], limits], 1),
        distances[:, sides].minimum(longest),
        room,
        solver,
        gap,
    )
    weights = torch.nn.functional.pad(dual.weights[:, :m], (0, k))
    return dual._replace(weights=weights.index_add(1, rows, dual.weights[:, m:] * factors))
