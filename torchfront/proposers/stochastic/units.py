"""The ranges and units of a front that training moves far, and noisily, within one step."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Floats
from ...sets.normalization import Normalization

# One run may show that a range is many times what the payoff table has.
_MOST_DOUBLINGS = 4
# A range is at most this many times the objective's largest value among trained members. A start
# in raw units would otherwise leave one that hides all later progress.
_WIDEST = 10
# A front that is narrower than this share of the ranges is mostly noise, and sets no units.
_LEAST_UNIT = 0.05
# The ideal point counts as moving by this share of the ranges. If it stood still beside a front of
# one member, which the next run may well widen, the ranges would shrink to nothing.
_LEAST_PROGRESS = 1e-3
# Nor does this last share of an objective's range, for which the others may pay many times over.
_USELESS = 0.03


def follow_noisy_front(
    normalization: Normalization, front: Floats, parents: Floats, visited: Floats
) -> tuple[Normalization, Floats]:
    """Fit the normalization to the ``front``, and take units from the range of the ``parents``.

    Training runs have lately ended at the values ``visited``.
    """
    for _ in range(_MOST_DOUBLINGS):
        nadir = normalization.nadir
        least = 2 * _LEAST_PROGRESS * (nadir - normalization.ideal)
        normalization = replace(normalization, progress=np.maximum(normalization.progress, least))
        normalization = normalization.fitted(front).follow(front, noisy=True)
        if (normalization.nadir == nadir).all():
            break
    inside = parents[(parents <= normalization.reference).all(1)]
    inside = inside if len(inside) else parents
    sizes = np.abs(np.nan_to_num(np.vstack([inside, visited]), posinf=0, neginf=0)).max(0)
    ranges = np.minimum(normalization.width, np.where(sizes > 0, _WIDEST * sizes, np.inf))
    if not normalization.given:
        nadir = np.minimum(normalization.nadir, normalization.ideal + ranges)
        normalization = replace(normalization, nadir=nadir).fitted(front)
    return normalization, (2 * _useful_ranges(inside)).clip(_LEAST_UNIT * ranges, ranges)


def _useful_ranges(values: Floats) -> Floats:
    """Return the ranges up to the ends, each the cheapest row that is near an objective's best."""
    above = values - values.min(0)
    cost = (above / np.maximum(above.max(0), 1e-300)).sum(1, keepdims=True)
    return above[np.where(above <= _USELESS * above.max(0), cost, np.inf).argmin(0)].max(0)
