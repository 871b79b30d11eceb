"""The points that a logged picture leaves out, since they would press the others into a line."""

import numpy as np

from ..base.arrays import Floats
from ..results.axes import spans_decades

# Outliers begin at a point that is this many times as far from the best value as the one before it.
_GAP = 3.0
# Among fewer points, the ends of a front cannot be told from outliers.
_FEWEST = 8


def without_outliers(sets: dict[str, Floats], fell_together: bool) -> tuple[dict[str, Floats], int]:
    """Return the ``sets`` of losses without their fronts' outliers, and the number of those."""
    fronts = {label: values for label, values in sets.items() if label.endswith("front")}
    points = np.concatenate(list(fronts.values()))
    if len(points) < _FEWEST:
        return sets, 0
    # In each objective, the better half of a front that a run can return is always shown.
    medians = [
        np.quantile(values, 0.5, axis=0, method="lower")
        for label, values in fronts.items()
        if label != "training front"
    ]
    ordered, best = np.sort(points, axis=0), points.min(0)
    near, far = ordered[:-1], ordered[1:]
    gaps = (near >= np.max(medians, axis=0)) & (near > best) & (far - best > _GAP * (near - best))
    gaps &= ~spans_decades(points, fell_together)  # A log axis has room for all.
    worst = np.where(gaps, near, np.inf).min(0)
    kept = {label: values[(values <= worst).all(1)] for label, values in fronts.items()}
    if not any(map(len, kept.values())):  # With many objectives, each point may be far in one.
        return sets, 0
    return sets | kept, len(points) - sum(map(len, kept.values()))
