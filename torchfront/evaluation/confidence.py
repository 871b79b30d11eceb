"""An upper confidence bound for one value, from its bootstrap draws."""

import math
from statistics import NormalDist

import numpy as np

from ..base.arrays import Floats

# A float32 output that is the same but for rounding.
_TIED = 1e-6
# The share of the draws that may tie for the largest; see ``is_open_above``.
_MOST_AT_TOP = 0.05


def upper_bound(estimate: float, draws: Floats, level: float, rows: float, unit: float) -> float:
    """Return a value that the true one exceeds with a probability of about ``level`` at most.

    A normal bound is too low where few rows decide the value, since a sample that lacks them also
    looks certain. So this is the gamma bound of Fay and Feuer (1997), which adds one more such row,
    of effect w, in its Cornish-Fisher form:

        estimate + |bias| + w + t sqrt(variance + w²) + w (z² - 1) / 3

    For a count of events, w is the third cumulant over the variance, and the bound is close to the
    exact one of Clopper and Pearson. For a quantile, the draws' own quantile is close to exact.

    Args:
        rows: Of the smallest group that the value needs.
        unit: The range of a rate, for which w is at least ``unit / rows``; else 0.
    """
    deviations = draws - draws.mean()
    variance = draws.var(ddof=1) * rows / (rows - 1)
    # Nothing bounds a loss, and a sample of a long tail usually looks less skewed than that is.
    w = max(unit / rows, (1 if unit else 2) * (deviations**3).mean() / variance)
    z, t = normal_quantile(level), student_quantile(level, min(rows, len(draws)) - 1)
    margin = w + t * math.sqrt(variance + w**2) + w * max(z**2 - 1, 0) / 3
    centre = estimate + abs(draws.mean() - estimate)
    return float(max(centre + margin, np.quantile(draws, 1 - level)))


def is_open_above(estimate: float, draws: Floats) -> bool:
    """Whether the draws show how much higher the value might be.

    Those of a maximum, of a quantile with hardly a row beyond it, or of a rate without events pile
    up at the most that the sample allows, and the truth may lie anywhere above.
    """
    top = draws.max() - _TIED * np.abs(draws).max()
    return bool(top > estimate and (draws >= top).mean() <= _MOST_AT_TOP)


def varies(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    return len(values) > 0 and bool(np.ptp(values) > _TIED * np.abs(values).max())


def normal_quantile(level: float) -> float:
    return -NormalDist().inv_cdf(level)


def student_quantile(level: float, freedom: float) -> float:
    """Wallace's (1959) approximation, which spares a dependence on SciPy."""
    return math.sqrt(freedom * math.expm1(normal_quantile(level) ** 2 / (freedom - 0.5)))
