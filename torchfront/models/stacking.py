"""From the state dicts of several models to the points and the buffers of members."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..objectives import Objectives
from ..sets.member import Buffers
from .layout import Layout, state_tensors
from .swap import own_buffers


def state_views(layout: Layout, point: Tensor, own: Buffers) -> dict[str, Tensor]:
    """Return a member's whole state without copying any of it, so it is only to be read."""
    pieces = zip(layout.names, layout.split(point), strict=True)
    return layout.fixed | {key: piece for keys, piece in pieces for key in keys} | own


def checked_state(layout: Layout, model: Any, like: Tensor, label: str) -> dict[str, Tensor]:
    """Read a module or a state dict. The point ``like`` supplies any parameters of the loss."""
    state = state_tensors(model) if isinstance(model, nn.Module) else model
    expected = f"{label} must be a module, a state dict or a Front"
    if isinstance(state, str) or hasattr(state, "__fspath__"):
        raise TypeError(
            f"{expected}, got the path {str(state)!r}; read it first, with Front.load(path) or "
            "torch.load(path)"
        )
    if not isinstance(state, Mapping):
        raise TypeError(f"{expected}, got {type(state).__name__}")
    known = layout.shape_by_key()
    if known.keys().isdisjoint(state):
        _refuse_checkpoint(state, known, expected)
    # The parameters of a loss are optional, and those of another loss are left out.
    loss = {key: x for key, x in state_views(layout, like, {}).items() if key in layout.loss_keys}
    state = {key: x for key, x in state.items() if key in known or not str(key).startswith("fn.")}
    layout.require_fit({key: x for key, x in state.items() if key not in loss}, label)
    return loss | state


def require_same_layers(module: nn.Module, model: Any, label: str) -> None:
    """Refuse a model whose weights fit ``module``, but would compute something else in it."""

    def layers(one: nn.Module) -> dict[str, type]:
        inner = one.model if isinstance(one, Objectives) else one
        return {name: type(part) for name, part in inner.named_modules() if name}

    ours, theirs = layers(module), layers(model) if isinstance(model, nn.Module) else {}
    for name in (x for x in ours if theirs.get(x, ours[x]) is not ours[x]):
        raise ValueError(
            f"{label} has a {theirs[name].__name__} as its layer {name!r}, but would be measured "
            f"with the {ours[name].__name__} of the objectives' model; give it a front of its own"
        )


def stack(
    layout: Layout, states: list[dict[str, Tensor]], like: Tensor
) -> tuple[Tensor, Layout, list[Buffers]]:
    """Flatten checked states. The first one supplies the tensors that all members share."""
    fixed = {key: states[0][key].detach().to(own, copy=True) for key, own in layout.fixed.items()}
    # The members of a front hold the very same frozen tensors, which are compared and kept once.
    distinct = {(key, id(state[key])): state for state in states for key in fixed}
    own = {place: own_buffers(x, {place[0]: fixed[place[0]]}) for place, x in distinct.items()}
    buffers = [
        {key: tensor for key in fixed for tensor in own[key, id(state[key])].values()}
        for state in states
    ]
    points = torch.stack([layout.flatten(state).to(like) for state in states])
    return points, replace(layout, fixed=fixed), buffers


def _refuse_checkpoint(content: Mapping[Any, Any], known: Mapping[str, Any], expected: str) -> None:
    if content.get("format") == "torchfront checkpoint":
        raise ValueError(f"{expected}, got a torchfront checkpoint; resume it with optimizer.load")
    if content.get("format") == "torchfront front":
        raise ValueError(f"{expected}, got the content of a front's file; use Front.load(path)")
    if nested := {key: x for key, x in content.items() if isinstance(x, Mapping)}:
        fitting = [key for key, x in nested.items() if not known.keys().isdisjoint(x)]
        advice = f"its entry {fitting[0]!r}" if fitting else "only the model's state dict"
        raise ValueError(
            f"{expected}, got a dict with the entries {list(content)}, as a training checkpoint "
            f"has; pass {advice}"
        )
