"""Quality indicators for fronts, and performance profiles to compare methods by them.

Every objective is minimised. Values ``[N, m]`` may be tensors, arrays or nested lists.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

__all__ = [
    "Profile",
    "Spread",
    "hypervolume",
    "hypervolume_cost",
    "igd_plus",
    "inverse_cost",
    "performance_profile",
    "purity",
    "share",
    "spread",
]

_Numbers = Tensor | ArrayLike


def purity(values: _Numbers, *rivals: _Numbers) -> float:
    """Return the fraction of ``values`` that no row of ``values`` or of a rival dominates.

    A point that several fronts share counts for each of them. An empty front has purity 0.
    """
    import moocore

    if not rivals:
        raise ValueError("purity needs at least one rival front to compare with")
    own, *others = _fronts(values=values, **{f"rivals[{i}]": r for i, r in enumerate(rivals)})
    if not len(own):
        return 0.0
    survives = moocore.is_nondominated(np.concatenate([own, *others]), keep_weakly=True)
    return float(survives[: len(own)].mean())


def hypervolume(values: _Numbers, reference: _Numbers) -> float:
    """Return the volume that ``values`` dominate below the point ``reference`` ``[m]``.

    It is exact where that is affordable, and a repeatable estimate for many objectives.
    """
    from .sets import volume

    point = _array("reference", reference)
    if point.ndim != 1 or not point.size:
        raise ValueError(f"reference must have shape [m], got {list(point.shape)}")
    front, _ = _fronts(values=values, reference=point[None])
    return volume.hypervolume(front, point) if len(front) else 0.0


def share(values: _Numbers, true_front: _Numbers) -> float:
    """Return the hypervolume of ``values`` as a fraction of that of ``true_front``.

    Objectives are scaled so that the true front spans 0 to 1, and the reference point is 2 in
    each. Shares of different problems can therefore be averaged.
    """
    front, truth = _against_truth(values, true_front)
    ideal, span = truth.min(0), np.ptp(truth, axis=0)
    if not span.all():
        raise ValueError(f"true_front must vary in every objective, got the ranges {span.tolist()}")
    reference = np.full(len(ideal), 2.0)
    found, best = (hypervolume((rows - ideal) / span, reference) for rows in (front, truth))
    return found / best


def igd_plus(values: _Numbers, true_front: _Numbers) -> float:
    """Return the mean distance from ``true_front`` to the region that ``values`` dominate.

    Lower is better; an empty front gives infinity.
    """
    import moocore

    front, truth = _against_truth(values, true_front)
    return float(moocore.igd_plus(front, ref=truth)) if len(front) else np.inf


class Spread(NamedTuple):
    """The largest gap in a front, and how unevenly its points are spaced. Lower is better."""

    gamma: float
    delta: float


def spread(values: _Numbers, true_front: _Numbers | None = None) -> Spread:
    """Return the spread measures Γ and Δ, each for the objective in which it is worst.

    In one objective, let ``d_1, ..., d_(N-1)`` be the gaps between the sorted values, and ``d_0``
    and ``d_N`` the amounts by which they fall short of the two ends of ``true_front``. Then
    ``Γ = max(d_i)`` and ``Δ = (d_0 + d_N + sum |d_i - mean|) / sum(d_i)``, where the mean and the
    sum beside it cover the inner gaps. An empty front gives infinities.
    """
    if true_front is None:
        front = truth = _fronts(values=values)[0]
    else:
        front, truth = _against_truth(values, true_front)
    if not len(front):
        return Spread(np.inf, np.inf)
    ends = np.stack([front.min(0) - truth.min(0), truth.max(0) - front.max(0)]).clip(min=0)
    inner = np.diff(np.sort(front, axis=0), axis=0)
    gaps = np.concatenate([ends, inner])
    uneven = ends.sum(0) + abs(inner - inner.sum(0) / max(len(inner), 1)).sum(0)
    extent = gaps.sum(0)
    return Spread(float(gaps.max()), float((uneven / np.where(extent > 0, extent, 1)).max()))


def inverse_cost(scores: _Numbers) -> np.ndarray:
    """Turn purities or step sizes into costs, ``1 / score``. A score of zero costs infinity."""
    array = _array("scores", scores)
    if (array < 0).any():
        raise ValueError(f"scores must not be negative, got {np.nanmin(array)}")
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / abs(array)  # abs, for -0.0


def hypervolume_cost(volumes: _Numbers, union_volumes: _Numbers) -> np.ndarray:
    """Turn hypervolumes into the paper's costs, ``union_volumes - volumes + 1e-7``.

    ``union_volumes`` holds, for each instance, the hypervolume of all compared fronts together.
    """
    own, union = _array("volumes", volumes), _array("union_volumes", union_volumes)
    if own.shape != union.shape:
        raise ValueError(
            f"union_volumes must have the shape of volumes, {list(own.shape)}, "
            f"got {list(union.shape)}"
        )
    # Rounding can put a front's volume above that of a union that adds nothing to it.
    return (union - own).clip(min=0) + 1e-7


@dataclass(frozen=True, eq=False)
class Profile:
    """A performance profile: for each method, its cost on each instance over the least cost.

    A ratio is 1 for every method that is best or tied for best, and infinite for a failure.
    """

    ratios: dict[str, np.ndarray]

    @property
    def taus(self) -> np.ndarray:
        """The factors at which some curve rises, in increasing order from 1."""
        ratios = np.concatenate([[1.0], *self.ratios.values()])
        return np.unique(ratios[np.isfinite(ratios)])

    def fraction(self, method: str, tau: _Numbers) -> np.ndarray:
        """Return the fraction of instances on which ``method`` is within ``tau`` of the best."""
        if method not in self.ratios:
            raise ValueError(f"method must be one of {list(self.ratios)}, got {method!r}")
        ratios = self.ratios[method]
        solved = np.sort(ratios[np.isfinite(ratios)])
        return np.searchsorted(solved, _array("tau", tau), side="right") / len(ratios)


def performance_profile(costs: Mapping[str, _Numbers]) -> Profile:
    """Return the Dolan-Moré profile of ``costs``: for each method, one cost per instance.

    Lower is better; see :func:`inverse_cost` and :func:`hypervolume_cost`. NaN, ``None`` and
    infinity mark a failure. An instance that every method fails counts against all of them.
    """
    if not isinstance(costs, Mapping):
        raise TypeError(f"costs must map each method to its costs, got {type(costs).__name__}")
    rows = {method: _array(f"costs[{method!r}]", row) for method, row in costs.items()}
    shapes = {method: list(row.shape) for method, row in rows.items()}
    aligned = len({row.shape for row in rows.values()}) == 1
    if not aligned or any(row.ndim != 1 or not row.size for row in rows.values()):
        raise ValueError(f"costs must hold one number per method and instance, got shapes {shapes}")
    table = np.stack(list(rows.values()))
    if (table < 0).any():
        raise ValueError(f"costs must not be negative, got {np.nanmin(table)}")
    solved = np.isfinite(table)
    best = np.where(solved, abs(table), np.inf).min(0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = np.where(table == best, 1.0, table / best)
    return Profile(dict(zip(rows, np.where(solved, ratios, np.inf), strict=True)))


def _array(name: str, numbers: _Numbers) -> np.ndarray:
    def plain(item: object) -> object:
        if isinstance(item, Tensor):
            return item.detach().cpu().double().numpy()
        return [plain(part) for part in item] if isinstance(item, list | tuple) else item

    try:
        return np.asarray(plain(numbers), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _fronts(**fronts: _Numbers) -> list[np.ndarray]:
    """Return finite matrices of one width, which an empty list takes from the others."""
    arrays = {name: _array(name, front) for name, front in fronts.items()}
    widths = {}
    for name, array in arrays.items():
        if array.shape == (0,):
            continue
        if array.ndim != 2 or not array.shape[1]:
            raise ValueError(f"{name} must have shape [N, m], got {list(array.shape)}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
        widths[name] = array.shape[1]
    if len(set(widths.values())) > 1:
        raise ValueError(f"the numbers of objectives must agree, got {widths}")
    return [array.reshape(-1, max(widths.values(), default=1)) for array in arrays.values()]


def _against_truth(values: _Numbers, true_front: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    front, truth = _fronts(values=values, true_front=true_front)
    if not len(truth):
        raise ValueError("true_front must hold at least one point, got none")
    return front, truth
