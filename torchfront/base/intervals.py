"""Reading a user's ``(lower, upper)``, as ``bounds`` and ``constraints`` take them."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def read_interval(
    pair: Any, shape: tuple[int, ...], label: str, broadcasts: bool
) -> tuple[Tensor, Tensor]:
    """Return both sides flat, in float64 on the CPU, and infinite where they are open.

    A side is None, a scalar or of this ``shape``; if it ``broadcasts``, as an output's limits do,
    it may have any shape that expands to that.
    """
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{label} must be a pair (lower, upper), got {pair!r}")
    lower = _side(pair[0], -math.inf, shape, f"the lower side of {label}", broadcasts)
    upper = _side(pair[1], math.inf, shape, f"the upper side of {label}", broadcasts)
    if (empty := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        i, noun = int(empty.nonzero()[0]), "element" if broadcasts else "variable"
        raise ValueError(
            f"{label} are crossed: {noun} {i} has lower bound {lower[i]:g} "
            f"and upper bound {upper[i]:g}"
        )
    return lower, upper


def _side(
    side: Any, default: float, shape: tuple[int, ...], label: str, broadcasts: bool
) -> Tensor:
    if isinstance(side, list | tuple):
        side = [default if limit is None else limit for limit in side]
    given = side.detach().cpu() if isinstance(side, Tensor) else default if side is None else side
    try:
        tensor = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} must be None, a number or numbers, got {side!r}") from error
    if tensor.isnan().any():
        raise ValueError(f"{label} holds NaN; use None or infinity for an open side")
    if tensor.shape in ((), shape):
        return tensor.expand(shape).flatten().clone()
    found, wanted = list(tensor.shape), list(shape)
    if not broadcasts:
        raise ValueError(f"{label} must be a scalar or have shape {wanted}, got shape {found}")
    try:
        return tensor.broadcast_to(shape).flatten().clone()
    except RuntimeError:
        raise ValueError(f"{label} has shape {found}, but the output has shape {wanted}") from None
