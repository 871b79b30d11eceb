"""The paper's common descent direction, for users' own Jacobians."""

from typing import Any

import torch
from torch import Tensor

from .base.box import Box
from .base.precision import where_float64
from .base.warn import warn
from .directions.descent import chunk_rows, descent, stationarity
from .directions.simplex import resolve_solver


def descent_direction(
    jacobian: Any, x: Any, bounds: Any = None, solver: str | None = None
) -> tuple[Tensor, Tensor]:
    """Compute the projected common descent direction of a batch of points.

    Solves ``min_d max_j ∇f_j(x)·d + |d|² / 2`` subject to ``lower <= x + d <= upper``, the
    paper's problem (2), in float64 through its dual. Pass some rows of the Jacobian for (3).

    Args:
        jacobian: ``[N, m, n]``, or ``[m, n]`` for one point.
        x: ``[N, n]``, or ``[n]``, inside the bounds.
        bounds: ``(lower, upper)``, each None, a scalar or ``[n]``.
        solver: ``"qpth"`` (the default where it is installed) or ``"native"``.

    Returns:
        The directions ``[N, n]`` and their optimal values θ ``[N]``, each certified by its
        duality gap. A member with a non-finite Jacobian gets a zero direction and a NaN θ.

    Example:
        >>> d, theta = descent_direction([[[2.0, 0.0], [0.0, 2.0]]], [[0.0, 0.0]])
        >>> d.round(decimals=6).tolist(), round(theta.item(), 6)
        ([[-1.0, -1.0]], -1.0)
    """
    solver = resolve_solver(solver)
    jacobian = _floating(jacobian)
    device, jacobian = jacobian.device, where_float64(jacobian)
    x = _floating(x).to(jacobian.device)
    if jacobian.ndim == 2 and x.ndim == 1:
        directions, theta = descent_direction(jacobian[None], x[None], bounds, solver)
        return directions[0].to(device), theta[0].to(device)
    if jacobian.ndim != 3 or x.shape != jacobian.shape[::2] or 0 in jacobian.shape[1:]:
        raise ValueError(
            "jacobian must have shape [N, m, n] and x shape [N, n], "
            f"got {list(jacobian.shape)} and {list(x.shape)}"
        )
    box = Box.parse(bounds, x.new_empty(x.shape[1]))
    box.require_inside(x, "x")
    size = chunk_rows(jacobian.shape[1] * jacobian.shape[2])
    directions, theta = x.new_empty(x.shape, dtype=jacobian.dtype), jacobian.new_empty(len(x))
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        dual = stationarity(jacobian[rows], x[rows], box, solver)
        usable = dual.theta.isfinite()
        found, _ = descent(jacobian[rows], dual.weights, x[rows].double(), box, jacobian.shape[1])
        directions[rows], theta[rows] = found.masked_fill(~usable[:, None], 0), dual.theta
        if (open_gaps := (usable & ~dual.certified).nonzero()[:, 0] + start).numel():
            message = f"the duality gap of members {open_gaps.tolist()} did not close"
            warn(f"{message}; their theta is a lower bound", RuntimeWarning)
    return directions.to(device), theta.to(device)


def _floating(data: Any) -> Tensor:
    if isinstance(data, Tensor) and data.is_floating_point():
        return data.detach()
    return torch.as_tensor(data, dtype=torch.float64)
