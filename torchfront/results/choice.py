"""Choosing one member from ``values [N, m]``."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import require_number
from ..objectives import objective_index
from ..sets.dominance import nondominated

# A front hugs its axes if some member's losses, as shares of the largest, add up to less than this.
_HUGGING = 0.01


def knee(values: Floats, loss_weights: Floats | None) -> int:
    rows, units = _contenders(values)
    if loss_weights is None and hugs_axes(values[rows]):
        loss_weights = _inverse_sizes(values[rows])
    if loss_weights is not None:
        return int(rows[(values[rows] @ loss_weights).argmin()])
    return int(rows[np.log(1.1 - units).sum(1).argmax()])


def hugs_axes(values: Floats) -> bool:
    """Whether these are losses that some member brings close to zero all at once."""
    return bool((values >= 0).all() and (values @ _inverse_sizes(values)).min() < _HUGGING)


def _inverse_sizes(values: Floats) -> Floats:
    return 1 / np.where((largest := values.max(0)) > 0, largest, 1)


def select(values: Floats, weights: Floats) -> int:
    if (weights < 0).any() or not weights.any():
        raise ValueError(f"weights must be at least 0 and not all 0, got {weights.tolist()}")
    rows, units = _contenders(values)
    return int(rows[np.lexsort((units.sum(1), (weights * units).max(1)))[0]])


def best(
    values: Floats,
    m: int,
    names: Sequence[str],
    signs: Floats,
    objective: int,
    limits: Mapping[str, float],
) -> int:
    """Metrics follow the m objectives. ``limits`` are in the user's sign: ``signs`` times ours."""
    if not isinstance(limits, Mapping):
        raise TypeError(
            f"subject_to must be a dict of the worst acceptable values by name, got {limits!r}"
        )
    # A metric that is not asked about may be NaN.
    asked = [objective_index(name, names, "subject_to") for name in limits]
    rows, _ = _contenders(values[:, sorted({*range(m), objective, *asked})])
    fits, offers = np.ones(len(rows), dtype=bool), []
    for j, (name, limit) in zip(asked, limits.items(), strict=True):
        column = values[rows, j]
        limit = limit.item() if hasattr(limit, "item") else limit
        require_number(
            f"subject_to[{name!r}]", limit, "that is not NaN", lambda x: not math.isnan(x)
        )
        fits &= column <= signs[j] * limit
        relation, end = ("<=", "lowest") if signs[j] > 0 else (">=", "highest")
        offers.append(f"{name!r} {relation} {limit:g} (the {end} is {signs[j] * column.min():g})")
    if not fits.any():
        raise ValueError(f"no member has {' and '.join(offers)}; relax subject_to or train longer")
    return int(rows[fits][values[rows[fits], objective].argmin()])


def _contenders(values: Floats) -> tuple[Indices, Floats]:
    """Return the finite, nondominated rows, and their values mapped to [0, 1]."""
    if values.shape[1] == 0:
        raise ValueError("this front has only metrics; choose a member with best()")
    rows = np.flatnonzero(np.isfinite(values).all(1))
    if len(rows) == 0:
        raise ValueError("no member has finite values")
    rows = rows[nondominated(values[rows])] if values.shape[1] > 1 else rows
    width = np.ptp(values[rows], axis=0)
    return rows, (values[rows] - values[rows].min(0)) / np.where(width > 0, width, 1)
