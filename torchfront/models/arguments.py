"""How a batch fills the parameters of the objectives."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ..objectives import Objectives
from .compiled import unwrapped


class Signature:
    def __init__(self, objectives: Callable[..., Any], takes_x: bool) -> None:
        """With ``takes_x``, the first parameter is the variables' and not the batch's."""
        objectives, taken = unwrapped(objectives), int(takes_x)
        if isinstance(objectives, Objectives):
            objectives, taken = unwrapped(objectives.fn), taken + 1
        if isinstance(objectives, nn.Module):
            objectives = objectives.forward
        try:
            parameters = list(inspect.signature(objectives).parameters.values())[taken:]
        except ValueError:  # Built-in functions have no signature.
            parameters = []
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._named = {p.name for p in named}
        self._required = {p.name for p in named if p.default is p.empty}
        self._takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._takes_one = len(named) == len(parameters) == 1

    def spread(self, batch: Any) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
        """Pass a batch piece by piece where that fits the signature, and whole otherwise."""
        if not isinstance(batch, Mapping):
            return (batch,) if len(batch) > 1 and self._takes_one else batch, {}
        fitting = {key: batch[key] for key in batch if self._takes_any or key in self._named}
        return ((), fitting) if fitting and self._required <= fitting.keys() else ((batch,), {})
