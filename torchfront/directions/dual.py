"""Newton's method on the dual of the direction problems (2) and (3).

For weights λ in the simplex, ``d(λ) = clip(-Jᵀλ)`` minimises the Lagrangian. The dual function
``q(λ) = λ·J d + |d|² / 2`` is concave and piecewise quadratic, with gradient ``g = J d`` and
Hessian ``-J_F J_Fᵀ`` over the unclipped coordinates F. Everything here is float64.

A linearised constraint ``a·d <= b`` is one more row of J. Its weight is a multiplier, which need
only be nonnegative, and q pays b for each unit of it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .simplex import simplex_step

Room = tuple[Tensor, Tensor] | None
"""Lower and upper bounds ``[N, n]`` on the directions, or None."""

_ROUNDS = 200
# Where gradients differ by a hundred decades the gap may never close, but q soon stops rising.
_IDLE_ROUNDS = 5
GAP = 1e-10
"""The duality gap, as a share of |θ|, that counts as closed unless a caller asks for less."""
_ROUNDING = 16 * torch.finfo(torch.float64).eps
# No simplex bounds the multipliers, so a little curvature and a longest step do.
_DAMPING, _LONGEST = 1e-8, 4.0


class Dual(NamedTuple):
    weights: Tensor
    """λ, and then any multipliers: one weight for each row of the Jacobians."""
    theta: Tensor
    """q(λ), ``[N]``: a lower bound on θ that the duality gap makes tight."""
    certified: Tensor
    """Whether the gap closed, ``[N]``."""


def clip(steps: Tensor, room: Room) -> Tensor:
    return steps if room is None else steps.clamp(*room)


def combine(weights: Tensor, jacobians: Tensor) -> Tensor:
    """Return ``Jᵀλ``, ``[N, n]``."""
    return torch.bmm(weights[:, None], jacobians)[:, 0]


def slopes(jacobians: Tensor, directions: Tensor) -> Tensor:
    """Return ``J d``, ``[N, m]``."""
    return torch.bmm(directions[:, None], jacobians.mT)[:, 0]


def dual_value(gradients: Tensor, room: Room) -> Tensor:
    """Return q(λ) from ``gradients = Jᵀλ``, over the last axis. It never exceeds θ."""
    directions = clip(-gradients, room)
    return (directions * (gradients + directions / 2)).sum(-1)


def solve_dual(jacobians: Tensor, slack: Tensor, room: Room, solver: str, gap: float = GAP) -> Dual:
    """Maximise the dual for finite ``jacobians [N, m + r, n]``; only the uncertified go on.

    The last r rows are constraints of unit length, with their b in ``slack [N, r]``, at least 0.

    A round maximises one quadratic piece of q; without bounds there is no other. With
    ``solver="qpth"``, one call of qpth does that for all members. A member that is still on the
    same piece afterwards, with its gap open, goes on with the active-set solver.
    """
    count, size, _ = jacobians.shape
    m, corner_room = size - slack.shape[1], room and (room[0][:, None], room[1][:, None])
    theta, corner = dual_value(jacobians[:, :m], corner_room).max(1)
    weights = torch.nn.functional.one_hot(corner, size).to(jacobians.dtype)
    result = Dual(weights.clone(), theta, torch.full_like(theta, size == 1, dtype=torch.bool))
    rows = torch.arange(count, device=jacobians.device)
    idle, native = torch.zeros_like(rows), torch.full_like(result.certified, solver == "native")
    pieces = jacobians.new_full((count, size, size), torch.nan)
    for _ in range(_ROUNDS if size > 1 else 0):
        gradients = combine(weights, jacobians)
        theta, slope, hessian, certified = _expand(jacobians, slack, weights, gradients, room, gap)
        idle[rows] = torch.where(theta > result.theta[rows], 0, idle[rows] + 1)
        result.weights[rows], result.theta[rows], result.certified[rows] = weights, theta, certified
        left = (~certified & theta.isfinite() & (idle[rows] < _IDLE_ROUNDS)).nonzero()[:, 0]
        if len(left) == 0:
            break
        if len(left) < len(rows):
            rows, jacobians, slack, weights, gradients, slope, hessian = (
                part[left] for part in (rows, jacobians, slack, weights, gradients, slope, hessian)
            )
            room = room and (room[0][left], room[1][left])
        if solver == "qpth":
            native[rows] |= (hessian == pieces[rows]).flatten(1).all(1)
            pieces[rows] = hessian
        step = _newton_step(jacobians, m, weights, slope, hessian, native[rows])
        weights = _advance(jacobians, slack, weights, gradients, step, room)
        if size > m + 1:
            weights[:, m:] = _cancelled(jacobians[:, m:], weights[:, m:])
    return result


def _cancelled(limits: Tensor, multipliers: Tensor) -> Tensor:
    """Take away what opposite rows, such as an equality's two sides, have in common.

    q is all but flat that way, so Newton's method would only creep along it.
    """
    cosines, partners = torch.bmm(limits, limits.mT).min(2)
    mutual = partners.gather(1, partners) == torch.arange(limits.shape[1], device=limits.device)
    common = multipliers.minimum(multipliers.gather(1, partners))
    return multipliers - common * (mutual & (cosines < _ROUNDING - 1))


def _expand(
    jacobians: Tensor, slack: Tensor, weights: Tensor, gradients: Tensor, room: Room, allowed: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return q, its gradient less ``λ·g``, minus its Hessian, and whether the gap is closed."""
    directions, m = clip(-gradients, room), weights.shape[1] - slack.shape[1]
    theta = (directions * (gradients + directions / 2)).sum(1)
    slope = slopes(jacobians, directions)
    slope[:, :m] -= (weights * slope)[:, :m].sum(1, keepdim=True)
    free = jacobians if room is None else jacobians * (directions == -gradients)[:, None]
    hessian = torch.bmm(free, free.mT)
    # Jᵀλ cancels near a stationary point, and float64 cannot resolve a gap below its rounding.
    norms = hessian.diagonal(dim1=1, dim2=2).sqrt()
    spread = (weights * norms).sum(1, keepdim=True)
    gap = (slope - _ROUNDING * spread * (norms + spread))[:, :m].amax(1)
    if slack.shape[1]:
        theta -= (weights[:, m:] * slack).sum(1)
        slope[:, m:] -= slack
        outside = (slope[:, m:] - _ROUNDING * spread).amax(1) * directions.norm(dim=1)
        gap = torch.maximum(gap - (weights * slope)[:, m:].sum(1), outside)
    stationary = -theta <= (_ROUNDING * spread[:, 0]) ** 2
    return theta, slope, hessian, (gap <= -allowed * theta) | stationary


def _newton_step(
    jacobians: Tensor,
    m: int,
    weights: Tensor,
    slope: Tensor,
    hessian: Tensor,
    native: Tensor,
) -> Tensor:
    """Maximise the local quadratic model, scaled by its diagonal so that no gradient drowns."""
    scale = hessian.diagonal(dim1=1, dim2=2).sqrt()
    scale = torch.where(scale > 0, scale, torch.linalg.vector_norm(jacobians, dim=2))
    size = (weights * scale).sum(1, keepdim=True)
    curvature = (hessian / scale[:, None] / scale[:, :, None]).nan_to_num(0, 0, 0)
    normal = (size / scale).nan_to_num(1, 1, 1)
    if m < weights.shape[1]:
        normal[:, m:] = 0
        curvature.diagonal(dim1=1, dim2=2)[:, m:] += _DAMPING
    step = simplex_step(
        native,
        curvature,
        (slope / scale / size).nan_to_num(0, 0, 0),
        normal,
        (weights * scale / size).nan_to_num(0, 0, 0),
    )
    step = (step * size / scale).nan_to_num(0, 0, 0).maximum(-weights)
    largest = weights[:, :m].argmax(1, keepdim=True)
    return step.scatter_add(1, largest, -step[:, :m].sum(1, keepdim=True))


def _advance(
    jacobians: Tensor, slack: Tensor, weights: Tensor, gradients: Tensor, step: Tensor, room: Room
) -> Tensor:
    """Move to the maximum of q along ``step``, while no weight is negative."""
    ratio, m = torch.where(step < 0, weights / -step, torch.inf), weights.shape[1] - slack.shape[1]
    limit = ratio.amin(1, keepdim=True).nan_to_num(0, _LONGEST, 0)
    cost = (step[:, m:] * slack).sum(1, keepdim=True)
    length = _slope_root(gradients, combine(step, jacobians), cost, limit, room)
    weights = (weights + length * step).masked_fill(ratio <= length, 0).clamp(min=0)
    return weights / weights[:, :m].sum(1, keepdim=True)


def _slope_root(
    gradients: Tensor, change: Tensor, cost: Tensor, limit: Tensor, room: Room
) -> Tensor:
    """Find t in ``[0, limit]`` where the falling, piecewise linear ``change·d(t)`` is ``cost``."""
    square = change.square()
    if room is None:
        root = -((change * gradients).sum(1, keepdim=True) + cost) / square.sum(1, keepdim=True)
        return root.nan_to_num(0).clamp(min=0).minimum(limit)
    low, high, length = torch.zeros_like(limit), 2 * limit, torch.zeros_like(limit)
    for _ in range(100):
        free_step = -torch.addcmul(gradients, length, change)
        directions = free_step.clamp(*room)
        slope = (change * directions).sum(1, keepdim=True) - cost
        bend = (square * (directions == free_step)).sum(1, keepdim=True)
        low, high = torch.where(slope >= 0, length, low), torch.where(slope <= 0, length, high)
        newton = (length + slope / bend).minimum(limit)
        done = ((newton - length).abs() <= 1e-14 * length) | (high - low <= 1e-15 * high)
        if (done | slope.isnan()).all():
            break
        inside = (newton > low) & (newton < high)
        guess = torch.where(inside, newton, (low + high.minimum(limit)) / 2)
        length = torch.where(done, length, guess)
    return length
