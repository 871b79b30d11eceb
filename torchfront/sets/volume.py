"""Hypervolume (Definition 1) at a cost that stays bounded for many objectives."""

from functools import cache

import moocore
import numpy as np
import torch
from torch.quasirandom import SobolEngine

from ..base.arrays import Floats, Indices

_EXACT_OBJECTIVES = 5
# Beyond that, the largest set whose exact volume takes well under a second.
_EXACT_ROWS = {6: 300, 7: 100, 8: 60, 9: 40, 10: 30}
_RAYS = 4096


def hypervolume(
    values: Floats, reference: Floats, scale: Floats | None = None, rough: bool = False
) -> float:
    """Return the volume that ``values [N, m]`` dominate below ``reference [m]``.

    Up to five objectives it is exact. Beyond, a call with a ``scale [m]`` gives a quick
    quasi-Monte Carlo estimate that ranks sets consistently as long as the scale is the same; a
    call without one is exact for small sets and a finer estimate for large ones. A ``rough``
    estimate, which only steers the search, is quicker still and begins at five objectives.
    """
    values = values[((values < reference) & (values > -np.inf)).all(1)]
    count, m = values.shape
    if count == 0:
        return 0.0
    if m == 1:
        return float(reference[0] - values.min())
    if m <= _EXACT_OBJECTIVES - rough or (scale is None and count <= _EXACT_ROWS.get(m, 12)):
        return float(moocore.hypervolume(values, ref=reference))
    samples = 2**18 if scale is None else 2**10 if rough else 2**12
    unit = reference - values.min(0) if scale is None else scale
    estimate = moocore.hv_approx((values - reference) / unit, ref=np.zeros(m), nsamples=samples)
    with np.errstate(over="ignore"):
        return float(estimate * unit.prod())


def contributions(values: Floats, reference: Floats) -> Floats:
    """Return a number per row proportional to the volume that only this row dominates.

    Exact up to three objectives. Beyond, a row earns its lead on the rays of ``along_rays``.
    """
    if len(reference) > 3:
        first, _, lead = leaders(along_rays(values, reference).T)
        return np.bincount(first, lead, len(values)).astype(np.float64)
    inside = (values < reference).all(1)
    result = inside.astype(np.float64)
    if inside.sum() > 1:
        margin = reference - values[inside]
        origin = np.zeros(len(reference))
        result[inside] = moocore.hv_contributions(-margin / margin.max(0), ref=origin)
    return result


def along_rays(values: Floats, reference: Floats) -> np.ndarray:
    """Return the share ``[N, rays]`` of each of some cones of equal volume that a row dominates.

    The cones lie around fixed rays from the reference, and fill the box up to the best values.
    """
    margin, m = (reference - values).clip(min=0), len(reference)
    powers = ((margin / margin.max(0).clip(min=1e-300)) ** m).astype(np.float32)
    shares = np.ones((len(values), _RAYS), dtype=np.float32)
    for ray, column in zip(_inverse_rays(m), powers.T, strict=True):
        np.minimum(shares, column[:, None] * ray, out=shares)
    return shares


def leaders(shares: np.ndarray) -> tuple[Indices, Indices, Floats]:
    """Return each ray's two best rows and the lead of the first; ``shares`` is used up."""
    rays, first = np.arange(len(shares)), shares.argmax(1)
    most, shares[rays, first] = shares[rays, first], -1
    second = shares.argmax(1)
    return first, second, most - shares[rays, second]


@cache
def _inverse_rays(m: int) -> np.ndarray:
    """Return, to the power -m, points ``[m, rays]`` spread evenly over a cube's far faces."""
    with torch.device("cpu"):
        cube = SobolEngine(m, scramble=True, seed=m).draw(_RAYS, dtype=torch.float64).numpy()
    inverse = (cube.max(1, keepdims=True) / cube.clip(min=1e-6)) ** m
    return np.ascontiguousarray(inverse.clip(max=1e30).T, dtype=np.float32)
