"""How many members a run has room for."""

from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..base.capacity import device_memory, require_memory
from ..base.settings import Settings
from ..base.warn import warn

# The default cap gives way to the memory, but not below this many members for each objective.
_DEFAULT_CAP, _FEWEST = 100, 3
# Copies of the weights at a run's peak, as ``benchmarks.footprint`` measures them. A stochastic run
# has the first number for each member, and the second for its optimizers, parents and subspace.
_STOCHASTIC = 3, 120
# An exact run has, beside fronts and Jacobians, this many for its search's trials and L-BFGS pairs.
_EXACT = 200
# The rest is for Python, torch, the data and the activations.
_USABLE = 0.85


def require_room_for_weights(objectives: Any, settings: Settings) -> None:
    """Refuse a model that no kind of run has room for, before a copy of it is made."""
    if isinstance(objectives, nn.Module):
        weights = [x for x in objectives.parameters() if x.requires_grad and not is_lazy(x)]
        if weights and (size := _smallest_cap(settings, m=2)):
            n = sum(x.numel() for x in weights)
            _require(size * n * _STOCHASTIC[0], weights[0], size, n)


def affordable_cap(like: Tensor, m: int, settings: Settings, stochastic: bool) -> int | None:
    """Return ``max_points``, or less than the default if no more points ``like [n]`` fit."""
    if (cap := settings.max_points) is None:
        return None
    if cap < m:
        raise ValueError(
            f"max_points must be at least {m}, to keep each objective's best member, got {cap}"
        )
    exact = settings.memory + 3 + m, _EXACT * bool(settings.kinds)
    each, fixed = _STOCHASTIC if stochastic else exact
    smallest, n = _smallest_cap(settings, m), len(like)
    _require((smallest * each + fixed) * n, like, smallest, n)
    copies = _USABLE * device_memory(like.device) / (n * like.element_size())
    if (size := int(min(cap, max((copies - fixed) / each, smallest)))) < cap:
        warn(f"the front is capped at {size} members, since more of {n} variables would not fit")
    return size


def _smallest_cap(settings: Settings, m: int) -> int:
    cap = settings.max_points or 0
    return min(cap, _FEWEST * m) if cap == _DEFAULT_CAP else cap


def _require(elements: int, like: Tensor, size: int, n: int) -> None:
    require_memory(elements, like, f"{size} members of {n} variables")
