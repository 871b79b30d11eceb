"""Batched quadratic programs on a simplex: the step of the dual Newton method.

Both solvers take ``curvature [N, m, m]`` with a unit diagonal, and ``slope``, ``normal`` and
``start``, each ``[N, m]``. They return the ``step [N, m]`` that minimises
``step·curvature·step / 2 - slope·step`` subject to ``normal·step = 0`` and ``start + step >= 0``.
A constraint's multiplier is no part of the simplex, and has 0 in ``normal``.
"""

import importlib.util
import math
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..base.signals import signals_held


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


def qpth_step(
    curvature: Tensor, slope: Tensor, normal: Tensor, start: Tensor, iterations: int = 8
) -> Tensor:
    """Solve with one call of qpth's interior-point method. The answer may be inexact.

    Without ``iterations`` it is qpth's start point, which all but ignores the inequalities.
    """
    eye = torch.eye(slope.shape[1], dtype=slope.dtype, device=slope.device)
    # The start is a least-squares fit of the inequalities, in which small rows count for little.
    tolerance, size = (1e-10, 1.0) if iterations else (math.inf, 1e-3)
    solve = _qp_function()(eps=tolerance, verbose=-1, maxIter=max(iterations, 1), check_Q_spd=False)
    step = None
    with signals_held(), suppress(RuntimeError):  # qpth catches even KeyboardInterrupt.
        signs = -size * eye, size * start
        step = solve(curvature + 1e-7 * eye, -slope, *signs, normal[:, None], slope.new_zeros(1))
    # qpth raises, or returns nothing, when a single member's factorisation fails.
    return torch.zeros_like(slope) if step is None else step


def native_step(curvature: Tensor, slope: Tensor, normal: Tensor, start: Tensor) -> Tensor:
    """Solve exactly with a primal active-set method, all members in lockstep."""
    m = slope.shape[1]
    eye = torch.eye(m, dtype=slope.dtype, device=slope.device)
    curvature = curvature + 1e-13 * eye
    step = torch.zeros_like(slope)
    free = (start > 0).scatter(1, (slope / normal).argmax(1, keepdim=True), True)
    for _ in range(4 * m):
        pull = slope - (curvature * step[:, None]).sum(2)
        move, price = _face_minimum(curvature, pull, normal, free, eye)
        ratio = torch.where(move < 0, (start + step) / -move, torch.inf)
        length, blocker = ratio.min(1, keepdim=True)
        blocked = length < 1
        step = step + length.clamp(0, 1) * move
        leaving = torch.zeros_like(free).scatter(1, blocker, blocked)
        step = torch.where(leaving, -start, step)

        pull = slope - (curvature * step[:, None]).sum(2)
        gain, best = (pull - price * normal).masked_fill(free, 0).max(1, keepdim=True)
        entering = ~blocked & (gain > 1e-14 * slope.gather(1, best).abs())
        if not (blocked | entering).any():
            break
        free = (free & ~leaving) | torch.zeros_like(free).scatter(1, best, entering)
    return step


def _face_minimum(
    curvature: Tensor, pull: Tensor, normal: Tensor, free: Tensor, eye: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the move to the minimum over the free coordinates, and the constraint's price."""
    count, m = pull.shape
    system = pull.new_zeros(count, m + 1, m + 1)
    system[:, :m, :m] = torch.where(free[:, None] & free[:, :, None], curvature, eye)
    system[:, :m, m] = system[:, m, :m] = normal * free
    right = torch.nn.functional.pad(pull * free, (0, 1))
    solution = torch.linalg.solve_ex(system, right).result.nan_to_num(0, 0, 0)
    return solution[:, :m] * free, solution[:, m:]
