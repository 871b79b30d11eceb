"""Hypervolume (Definition 1) at a cost that stays bounded for many objectives."""

from functools import cache

import moocore
import numpy as np

from ..base.arrays import Floats

_EXACT_OBJECTIVES = 5
# Beyond that, the largest set whose exact volume takes well under a second.
_EXACT_ROWS = {6: 300, 7: 100, 8: 60, 9: 40, 10: 30}
_RAYS = 1024


def hypervolume(values: Floats, reference: Floats, scale: Floats | None = None) -> float:
    """Return the volume that ``values [N, m]`` dominate below ``reference [m]``.

    Up to five objectives it is exact. Beyond, a call with a ``scale [m]`` gives a quick
    quasi-Monte Carlo estimate that ranks sets consistently as long as the scale is the same; a
    call without one is exact for small sets and a finer estimate for large ones.
    """
    values = values[((values < reference) & (values > -np.inf)).all(1)]
    count, m = values.shape
    if count == 0:
        return 0.0
    if m == 1:
        return float(reference[0] - values.min())
    if m <= _EXACT_OBJECTIVES or (scale is None and count <= _EXACT_ROWS.get(m, 12)):
        return float(moocore.hypervolume(values, ref=reference))
    samples = 2**18 if scale is None else 2**12
    unit = reference - values.min(0) if scale is None else scale
    estimate = moocore.hv_approx((values - reference) / unit, ref=np.zeros(m), nsamples=samples)
    with np.errstate(over="ignore"):
        return float(estimate * unit.prod())


def contributions(values: Floats, reference: Floats) -> Floats:
    """Return a number per row proportional to the volume that only this row dominates.

    Exact up to three objectives. Beyond, volume is integrated along fixed rays from the
    reference, and a row earns what it reaches past the runner-up.
    """
    inside = (values < reference).all(1)
    result = np.zeros(len(values))
    if inside.sum() < 2:
        return inside.astype(np.float64)
    margin = reference - values[inside]
    margin /= margin.max(0)
    m = values.shape[1]
    if m <= 3:
        result[inside] = moocore.hv_contributions(-margin, ref=np.zeros(m))
        return result
    reach = np.full((_RAYS, len(margin)), np.inf, dtype=np.float32)
    for ray, column in zip(_rays(m).T, margin.astype(np.float32).T, strict=True):
        np.minimum(reach, column / ray[:, None], out=reach)
    rays, winner = np.arange(_RAYS), reach.argmax(1)
    lead = reach[rays, winner].astype(np.float64) ** m
    reach[rays, winner] = 0
    lead -= reach.max(1).astype(np.float64) ** m
    result[inside] = np.bincount(winner, lead, len(margin))
    return result


@cache
def _rays(m: int) -> np.ndarray:
    rays = np.abs(np.random.default_rng(m).standard_normal((_RAYS, m))) + 1e-6
    return (rays / np.linalg.norm(rays, axis=1, keepdims=True)).astype(np.float32)
