"""Reading the variables and the start points from the optimizer's arguments."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .layout import Layout, state_tensors
from .norms import rebase_norms


def read_start(objectives: Callable[..., Any], x0: Any, init: Any) -> tuple[Tensor, Layout | None]:
    """Return the start points ``[N, n]``, and the layout if the variables are module weights."""
    if not callable(objectives):
        raise TypeError(
            f"objectives must be a module or a function, got {type(objectives).__name__}"
        )
    if x0 is not None and init is not None:
        raise ValueError("pass x0 (for a function of x) or init (for a module's weights), not both")
    if x0 is not None:
        tensors = state_tensors(objectives).values() if isinstance(objectives, nn.Module) else ()
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        if isinstance(x0, Tensor) and x0.is_floating_point():
            like = x0
        return _matrix(x0, like, "x0"), None
    if not isinstance(objectives, nn.Module):
        raise TypeError(
            "a plain function needs x0=; to train a model's weights, pass a module or "
            "torchfront.Objectives(model, fn)"
        )
    if any(isinstance(part, torch.jit.ScriptModule) for part in objectives.modules()):
        raise TypeError("a TorchScript module cannot be lent other weights; pass the plain module")
    layout, state = Layout.of(objectives), state_tensors(objectives)
    kinds = {f"{state[keys[0]].dtype} on {state[keys[0]].device}" for keys in layout.names}
    if len(kinds) > 1:
        raise ValueError(
            f"trainable parameters must share one dtype and device, got {sorted(kinds)}"
        )
    own = layout.flatten(state)
    _require_precision(own, "the module's parameters")
    init = [init] if isinstance(init, Mapping | nn.Module) else init
    if isinstance(init, list | tuple) and init and isinstance(init[0], Mapping | nn.Module):
        init, layout = _from_states(objectives, layout, init, own)
    points = _matrix(
        own if init is None else init, own, "the module's weights" if init is None else "init"
    )
    if points.shape[1] != len(own):
        raise ValueError(
            f"init must have {len(own)} columns, one per weight, got {points.shape[1]}"
        )
    return points, layout


def _from_states(
    module: nn.Module, layout: Layout, members: Any, like: Tensor
) -> tuple[Tensor, Layout]:
    """Flatten state dicts. The first one supplies the tensors that all members share."""
    states = [m.state_dict() if isinstance(m, nn.Module) else m for m in members]
    for i, state in enumerate(states):
        if not isinstance(state, Mapping):
            raise TypeError(f"init[{i}] must be a state dict, got {type(state).__name__}")
        layout.require_fit(state, f"init[{i}]")
    fixed = {key: states[0][key].detach().to(own, copy=True) for key, own in layout.fixed.items()}
    points = []
    for i, state in enumerate(states):
        state = rebase_norms(module, state, fixed)
        for key, shared in fixed.items():
            if not torch.equal(state[key].to(shared), shared):
                raise ValueError(
                    f"init[{i}] differs from init[0] in {key!r}, which is not trainable; "
                    "all members of a front share such tensors"
                )
        points.append(layout.flatten(state).to(like))
    return torch.stack(points), replace(layout, fixed=fixed)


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
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{label} must be float32 or float64, got {tensor.dtype}; line searches compare "
            "values too finely for half precision, so convert with float()"
        )
