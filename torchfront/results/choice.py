"""Choosing one member from ``values [N, m]``."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..base.arrays import Floats, Indices, Mask
from ..base.settings import require_number
from ..objectives import by_position
from ..sets.dominance import nondominated

# A front hugs its axes if some member's losses, as shares of the largest, add up to less than this.
_HUGGING = 0.01
# At most this share of the members are outliers in one column.
_MOST_OUTLYING = 0.2


def knee(values: Floats, loss_weights: Floats | None) -> int:
    rows = _contenders(values)
    if loss_weights is None:
        rows = rows[_inliers(values[rows])]
        if hugs_axes(values[rows]):
            loss_weights = _inverse_sizes(values[rows])
    if loss_weights is not None:
        return int(rows[(values[rows] @ loss_weights).argmin()])
    return int(rows[np.log(1.1 - _in_ranges(values[rows], values[rows])).sum(1).argmax()])


def hugs_axes(values: Floats) -> bool:
    """Whether these are losses that some member brings close to zero all at once."""
    return bool((values >= 0).all() and (values @ _inverse_sizes(values)).min() < _HUGGING)


def _inverse_sizes(values: Floats) -> Floats:
    return 1 / np.where((largest := values.max(0)) > 0, largest, 1)


def select(values: Floats, weights: Floats) -> int:
    if (weights < 0).any() or not weights.any():
        raise ValueError(f"weights must be at least 0 and not all 0, got {weights.tolist()}")
    kept = values[rows := _contenders(values)]
    units = _in_ranges(kept, kept[_inliers(kept)])
    largest = (weights * units)[:, weights > 0].max(1)  # An outlier may lie below 0.
    return int(rows[np.lexsort((units.sum(1), largest))[0]])


def read_limits(limits: Mapping[str, float], names: Sequence[str]) -> dict[int, float]:
    """Return the user's ``subject_to`` by column."""
    if not isinstance(limits, Mapping):
        raise TypeError(
            f"subject_to must be a dict of the worst acceptable values by name, got {limits!r}"
        )
    read = {}
    for j, limit in by_position(limits, names, "subject_to").items():
        read[j] = limit.item() if hasattr(limit, "item") else limit
        require_number(
            f"subject_to[{names[j]!r}]", read[j], "that is not NaN", lambda x: not math.isnan(x)
        )
    return read


def best(
    values: Floats,
    m: int,
    names: Sequence[str],
    signs: Floats,
    objective: int,
    limits: Mapping[int, float],
) -> int:
    """Metrics follow the m objectives. ``limits`` are in the user's sign: ``signs`` times ours."""
    # A metric that is not asked about may be NaN.
    rows = _contenders(values[:, sorted({*range(m), objective, *limits})])
    fits, offers = np.ones(len(rows), dtype=bool), []
    for j, limit in limits.items():
        column = values[rows, j]
        fits &= column <= signs[j] * limit
        relation, end = ("<=", "lowest") if signs[j] > 0 else (">=", "highest")
        offer = f"the {end} is {signs[j] * column.min():g}"
        offers.append(f"{names[j]!r} {relation} {limit:g} ({offer})")
    if not fits.any():
        raise ValueError(f"no member has {' and '.join(offers)}; relax subject_to or train longer")
    return int(rows[fits][values[rows[fits], objective].argmin()])


def undominated(values: Floats) -> Indices:
    """Return the finite rows that no other dominates. Equal rows all stay."""
    best = values[_contenders(values)]
    return np.flatnonzero((values[:, None] == best).all(2).any(1))


def _contenders(values: Floats) -> Indices:
    """Return the finite, nondominated rows."""
    if values.shape[1] == 0:
        raise ValueError("this front has only metrics; name those to choose by")
    rows = np.flatnonzero(np.isfinite(values).all(1))
    if len(rows) == 0:
        raise ValueError("no member has finite values")
    if values.shape[1] == 1:
        return rows[values[rows, 0] == values[rows, 0].min()]
    return rows[nondominated(values[rows])]


def _inliers(values: Floats) -> Mask:
    """Leave out the few rows that lie further beyond the rest than the rest is wide."""
    ranked, first = np.sort(values, axis=0), len(values) - int(_MOST_OUTLYING * len(values))
    last, beyond = ranked[first - 1 : -1], ranked[first:]
    apart = (beyond - last > last - ranked[0]) & (last > ranked[0])
    inside = (values <= np.where(apart, last, np.inf).min(0, initial=np.inf)).all(1)
    return inside if inside.any() else ~inside


def _in_ranges(values: Floats, ends: Floats) -> Floats:
    """Map the range of each column of ``ends`` to [0, 1]."""
    width = np.ptp(ends, axis=0)
    return (values - ends.min(0)) / np.where(width > 0, width, 1)
