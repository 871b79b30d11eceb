"""Reading the variables and the start points from the optimizer's arguments."""

import os
import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..base.precision import HALF, HALF_ADVICE
from ..front import Front, pooled
from ..models.layout import Layout, state_tensors
from ..models.norms import rebase_norms
from ..models.stacking import state_views
from ..models.swap import own_buffers
from ..sets.member import Buffers

# A path is none, but gets the same reader's advice.
_MODELS = (Front, Mapping, nn.Module, str, os.PathLike)


class Start(NamedTuple):
    points: Tensor
    layout: Layout | None
    """None unless the variables are a module's weights."""
    buffers: list[Buffers] | None
    """Each point's own buffers; None for weights that came without any."""


def read_start(objectives: Callable[..., Any], x0: Any, init: Any) -> Start:
    if not callable(objectives):
        raise TypeError(
            f"objectives must be a module or a function, got {type(objectives).__name__}"
        )
    if x0 is not None and init is not None:
        raise ValueError("pass x0 (for a function of x) or init (for a module's weights), not both")
    if x0 is not None:
        tensors = state_tensors(objectives).values() if isinstance(objectives, nn.Module) else ()
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        like = like.float() if like is not None and like.dtype in HALF else like
        if isinstance(x0, Tensor) and x0.is_floating_point():
            like = x0
        return Start(_matrix(x0, like, "x0"), None, None)
    if not isinstance(objectives, nn.Module):
        raise TypeError(
            "a plain function needs x0=; to train a model's weights, pass a module or "
            "torchfront.Objectives(model, fn)"
        )
    if any(isinstance(part, torch.jit.ScriptModule) for part in objectives.modules()):
        raise TypeError("a TorchScript module cannot be lent other weights; pass the plain module")
    layout, state = Layout.of(objectives), state_tensors(objectives)
    for keys in layout.names:
        if state[keys[0]].is_complex():
            _require_precision(state[keys[0]], f"the parameter {keys[0]!r}")
    if half := [keys[0] for keys in layout.names if state[keys[0]].dtype in HALF]:
        raise TypeError(
            f"trainable parameters must be float32 or float64, got {state[half[0]].dtype} for "
            f"{reprlib.repr(half)}; {HALF_ADVICE}"
        )
    kinds = {f"{state[keys[0]].dtype} on {state[keys[0]].device}" for keys in layout.names}
    if len(kinds) > 1:
        raise ValueError(
            f"trainable parameters must share one dtype and device, got {sorted(kinds)}"
        )
    own = layout.flatten(state)
    _require_precision(own, "the module's parameters")
    buffers: list[Buffers] | None = [{}] if init is None else None
    if isinstance(init, _MODELS):
        init, layout, buffers = pooled(objectives, layout, [("init", init)])
    elif isinstance(init, list | tuple) and any(isinstance(x, _MODELS) for x in init):
        models = [(f"init[{i}]", model) for i, model in enumerate(init)]
        init, layout, buffers = pooled(objectives, layout, models)
    points = _matrix(
        own if init is None else init, own, "the module's weights" if init is None else "init"
    )
    if points.shape[1] == layout.model_size:
        points = torch.cat([points, own[layout.model_size :].expand(len(points), -1)], dim=1)
    if points.shape[1] != len(own):
        raise ValueError(
            f"init must have {len(own)} columns, one per weight, got {points.shape[1]}"
        )
    return Start(points, layout, buffers)


def on_shared_norms(module: nn.Module, start: Start) -> Start:
    """Fold each member's own batch statistics into its weights; in eval mode it is the same."""
    layout = start.layout
    if layout is None or start.buffers is None or not any(start.buffers):
        return start
    states = [
        rebase_norms(module, state_views(layout, point, own), layout.fixed)
        for point, own in zip(start.points, start.buffers, strict=True)
    ]
    points = torch.stack([layout.flatten(state) for state in states])
    return Start(points, layout, [own_buffers(state, layout.fixed) for state in states])


def require_shared(buffers: list[Buffers], keys: Collection[str], reason: str) -> None:
    for i, own in enumerate(buffers):
        for key in filter(keys.__contains__, own):
            raise ValueError(f"init[{i}] differs from init[0] in {key!r}, {reason}")


def _matrix(given: Any, like: Tensor | None, label: str) -> Tensor:
    try:
        if isinstance(given, list | tuple) and given and isinstance(given[0], Tensor):
            given = torch.stack(list(given))
        points = given.detach() if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{label} must be numbers of shape [n] or [N, n]: {error}") from error
    if points.ndim not in (1, 2) or points.numel() == 0:
        raise ValueError(f"{label} must have shape [n] or [N, n], got {list(points.shape)}")
    if like is not None and not points.is_complex():
        points = points.to(like)
    elif not (points.is_floating_point() or points.is_complex()):
        points = points.double()
    _require_precision(points, label)
    if not points.isfinite().all():
        raise ValueError(f"{label} must be finite, but there is a NaN or an infinity")
    return torch.atleast_2d(points)


def _require_precision(tensor: Tensor, label: str) -> None:
    if tensor.is_complex():
        raise TypeError(
            f"{label} must be real, got {tensor.dtype}; keep a complex weight as a real tensor "
            "[..., 2], and call torch.view_as_complex on it in forward"
        )
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{label} must be float32 or float64, got {tensor.dtype}; line searches compare "
            "values too finely for half precision, so convert with float()"
        )
