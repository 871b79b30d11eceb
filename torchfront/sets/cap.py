"""The size cap: which members of a set stay."""

import numpy as np

from ..base.arrays import Floats, Indices
from .dominance import crowding
from .volume import contributions


def thin(values: Floats, size: int | None, reference: Floats) -> Indices:
    """Return the rising indices of at most ``size`` rows, each objective's best among them.

    Rows beyond ``reference`` go first, the farthest before the nearer; then rows of least
    hypervolume contribution.
    """
    if size is None or len(values) <= size:
        return np.arange(len(values))
    best = np.zeros(len(values), dtype=bool)
    overall = ((values - values.min(0)) / np.ptp(values, axis=0).clip(min=1e-300)).sum(1)
    for column in values.T:
        # A lead of a few rounding errors does not make a member that is bad elsewhere the best.
        tied = np.flatnonzero(column <= column.min() + 1e-14 * abs(column.min()))
        best[tied[overall[tied].argmin()]] = True
    kept = _drop_outsiders(values, size, reference, best)
    kept = kept[np.argsort(values[kept, 0], kind="stable")]
    while (excess := len(kept) - size) > 0:
        worth = contributions(values[kept], reference)
        if values.shape[1] > 3:
            # The sampled contribution is zero for many rows; crowding ranks those.
            worth = np.where(worth > 0, worth, -1 / (1 + crowding(values[kept])))
        worth[best[kept]] = np.inf
        kept = np.delete(kept, _least_apart(worth, excess))
    return np.sort(kept)


def _drop_outsiders(values: Floats, size: int, reference: Floats, best: np.ndarray) -> Indices:
    width = np.abs(reference - values.min(0))
    beyond = ((values - reference) / np.where(width > 0, width, 1)).max(1)
    beyond[best] = -np.inf
    count = min(len(values) - size, int((beyond >= 0).sum()))
    return np.argsort(-beyond, kind="stable")[count:]


def _least_apart(worth: Floats, count: int) -> Indices:
    """Pick among the ``count`` least worthy, but no two neighbours.

    Two close rows hide each other's contribution, so dropping both at once would tear a hole.
    """
    rank = np.argsort(np.argsort(worth, kind="stable"))
    padded = np.concatenate([[len(rank)], rank, [len(rank)]])
    return np.flatnonzero((rank < count) & (rank < padded[:-2]) & (rank < padded[2:]))
