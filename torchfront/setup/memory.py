"""How many members a run has room for."""

from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..base.capacity import device_memory, require_memory
from ..base.settings import Settings
from ..base.warn import warn
from ..directions.curvature import affordable_pairs
from ..method.quasi_newton import PAIRS

# The default cap gives way to the memory, but not below this many members for each objective.
_DEFAULT_CAP, _FEWEST = 100, 3
# Copies of the weights at a run's peak, as ``benchmarks.footprint`` measures them. A stochastic run
# has the first number for each member, and the second for its optimizers, parents and subspace.
_STOCHASTIC = 3, 120
# An exact run's state has about this many L-BFGS estimates of the inverse Hessian.
_ESTIMATES = 10
# Unless all members take steps, about this many members are new in each of the remembered fronts.
_NEW_MEMBERS = 7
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
    smallest, n = _smallest_cap(settings, m), len(like)

    def copies(size: int, memory: int = settings.memory) -> int:
        if stochastic:
            return _STOCHASTIC[0] * size + _STOCHASTIC[1]
        return _exact_copies(size, memory, m, n, settings)

    # A short run remembers few fronts, so those are no reason to refuse it.
    _require(copies(smallest, memory=0) * n, like, smallest, n)
    copy_bytes = n * like.element_size()
    most_copies = device_memory(like.device) / copy_bytes
    fitting = (x for x in range(cap, smallest, -1) if copies(x) <= _USABLE * most_copies)
    if (size := next(fitting, smallest)) < cap:
        warn(f"the front is capped at {size} members, since more of {n} variables would not fit")
    if copies(size) > most_copies:
        warn(
            f"a long run of {size} members may need {copies(size) * copy_bytes / 1e9:.1f} GB, but "
            f"{like.device} has {most_copies * copy_bytes / 1e9:.1f} GB; lower max_points or memory"
        )
    return size


def _exact_copies(size: int, memory: int, m: int, n: int, settings: Settings) -> int:
    """Count two states, since a step or a checkpoint makes one beside the last."""
    new = size if settings.all_members_step else min(size, _NEW_MEMBERS)
    with_jacobians = (size + memory * new) * (1 + m)
    estimate = 2 * affordable_pairs(PAIRS, n) + 2  # The pairs, and two diagonals.
    return 2 * (with_jacobians + (0 if settings.all_members_step else _ESTIMATES * estimate))


def _smallest_cap(settings: Settings, m: int) -> int:
    cap = settings.max_points or 0
    return min(cap, _FEWEST * m) if cap == _DEFAULT_CAP else cap


def _require(elements: int, like: Tensor, size: int, n: int) -> None:
    require_memory(elements, like, f"{size} members of {n} variables")
