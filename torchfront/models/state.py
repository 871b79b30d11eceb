"""State that objectives keep between calls outside of their buffers, as a running metric does."""

import copy
import gc
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .compiled import eagerly


def doubt_about_vmap(opened: AbstractContextManager[None], call: Callable[[], object]) -> str:
    """Say what ``call`` does that vmap changes in ways which one comparison need not show."""
    with opened, eagerly(), _Observer() as seen:
        call()
    if seen.asked:
        return "they ask whether a tensor requires a gradient, and under vmap none does"
    if any(result() is not None for result in seen.made):
        gc.collect()
    kept = any(result() is not None for result in seen.made)
    return "they keep tensors from call to call" if kept else ""


class _Observer(TorchFunctionMode):
    def __init__(self) -> None:
        self.made: list[weakref.ref[Tensor]] = []
        self.asked = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if result is True and func == vars(Tensor.__base__)["requires_grad"].__get__:
            self.asked = True
        if isinstance(result, Tensor) and not any(result is given for given in args):
            self.made.append(weakref.ref(result))
        return result


class Attributes:
    """A record of the tensors, lists and numbers that modules hold as plain attributes."""

    def __init__(self, objectives: object) -> None:
        parts = objectives.modules() if isinstance(objectives, nn.Module) else ()
        self._saved = [
            (vars(part), name, _copy(value))
            for part in parts
            for name, value in vars(part).items()
            if isinstance(value, Tensor | list | int | float)
            and not name.startswith("_")
            and name != "training"
        ]

    def restore(self) -> None:
        for attributes, name, value in self._saved:
            attributes[name] = _copy(value)


def _copy(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else copy.copy(value)
