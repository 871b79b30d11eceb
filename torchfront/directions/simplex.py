"""Batched quadratic programs on a simplex: the step of the dual Newton method.

Both solvers take ``curvature [N, m, m]`` with a unit diagonal, and ``slope``, ``normal`` and
``start``, each ``[N, m]``. They return the ``step [N, m]`` that minimises
``step·curvature·step / 2 - slope·step`` subject to ``normal·step = 0`` and ``start + step >= 0``.
A constraint's multiplier is no part of the simplex, and has 0 in ``normal``.
"""

import importlib.util
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..base.signals import signals_held

# Added to the diagonal, since qpth needs a definite matrix, and gradients may be dependent.
_RIDGE = 1e-12
_TOLERANCE = 1e-12  # qpth's default.
# An interior point only approaches a face of the simplex. This close, it is put on the face.
_SNAP = 1e-10


def resolve_solver(solver: str | None) -> str:
    """Check a solver's name; None means qpth where it is installed."""
    if solver not in (None, "qpth", "native"):
        raise ValueError(f"solver must be 'qpth' or 'native', got {solver!r}")
    if solver == "native":
        return solver
    if importlib.util.find_spec("qpth") is not None:
        _qp_function()  # It takes a second to load, which no step's time budget should pay.
        return "qpth"
    if solver == "qpth":
        raise ImportError("solver='qpth' needs the qpth package; install it or use solver='native'")
    return "native"


@cache
def _qp_function() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its docstrings hold invalid escape sequences.
        from qpth.qp import QPFunction
    return QPFunction


def simplex_step(native: Tensor, *problem: Tensor) -> Tensor:
    """Solve the members that ``native [N]`` marks by ``native_step``, and the others by qpth."""
    if native.all():
        return native_step(*problem)
    if not native.any():
        return qpth_step(*problem)
    step = torch.empty_like(problem[1])
    for rows, solve in ((native, native_step), (~native, qpth_step)):
        step[rows] = solve(*(part[rows] for part in problem))
    return step


def qpth_step(curvature: Tensor, slope: Tensor, normal: Tensor, start: Tensor) -> Tensor:
    """Solve with one call of qpth's interior-point method."""
    eye = torch.eye(slope.shape[1], dtype=slope.dtype, device=slope.device)
    normal = torch.nn.functional.normalize(normal, dim=1)[:, None]
    # qpth inverts this matrix, which is singular at a stationary point until it is bent across the
    # plane of the simplex. That changes nothing on the plane.
    curvature = curvature + normal.mT * normal + _RIDGE * eye
    solve = _qp_function()(eps=_TOLERANCE, verbose=-1, check_Q_spd=False)
    step = None
    # qpth catches even KeyboardInterrupt. Its many small operations are quicker without autograd.
    with signals_held(), suppress(RuntimeError), torch.inference_mode():
        step = solve(curvature, -slope, -eye, start, normal, slope.new_zeros(1))
    if step is None:  # It raises, or returns nothing, when one member's factorisation fails.
        return torch.zeros_like(slope)
    return torch.where(start + step < _SNAP, -start, step)


def native_step(curvature: Tensor, slope: Tensor, normal: Tensor, start: Tensor) -> Tensor:
    """Solve exactly with a primal active-set method, all members together."""
    m = slope.shape[1]
    eye = torch.eye(m, dtype=slope.dtype, device=slope.device)
    curvature = curvature + 1e-13 * eye
    step = torch.zeros_like(slope)
    free = (start > 0).scatter(1, (slope / normal).argmax(1, keepdim=True), True)
    for _ in range(4 * m):
        pull = slope - (curvature * step[:, None]).sum(2)
        move, multiplier = _face_minimum(curvature, pull, normal, free, eye)
        ratio = torch.where(move < 0, (start + step) / -move, torch.inf)
        length, blocker = ratio.min(1, keepdim=True)
        blocked = length < 1
        step = step + length.clamp(0, 1) * move
        leaving = torch.zeros_like(free).scatter(1, blocker, blocked)
        step = torch.where(leaving, -start, step)

        pull = slope - (curvature * step[:, None]).sum(2)
        gain, best = (pull - multiplier * normal).masked_fill(free, 0).max(1, keepdim=True)
        entering = ~blocked & (gain > 1e-14 * slope.gather(1, best).abs())
        if not (blocked | entering).any():
            break
        free = (free & ~leaving) | torch.zeros_like(free).scatter(1, best, entering)
    return step


def _face_minimum(
    curvature: Tensor, pull: Tensor, normal: Tensor, free: Tensor, eye: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the move to the minimum over the free coordinates, and the constraint's multiplier."""
    count, m = pull.shape
    system = pull.new_zeros(count, m + 1, m + 1)
    system[:, :m, :m] = torch.where(free[:, None] & free[:, :, None], curvature, eye)
    system[:, :m, m] = system[:, m, :m] = normal * free
    right = torch.nn.functional.pad(pull * free, (0, 1))
    solution = torch.linalg.solve_ex(system, right).result.nan_to_num(0, 0, 0)
    return solution[:, :m] * free, solution[:, m:]
