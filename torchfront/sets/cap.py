"""The size cap: which members of a set stay."""

import numpy as np

from ..base.arrays import Floats, Indices
from .dominance import crowding, proper
from .volume import along_rays, contributions, leaders

# Corners are kept in a front of at least this many members an objective.
_ROOM = 5


def greedy(values: Floats, size: int, reference: Floats) -> Indices:
    """Return at most ``size`` rows, each of which adds most hypervolume to those before it."""
    if len(values) <= size:
        return np.arange(len(values))
    gains = along_rays(values, reference)
    chosen: list[int] = []
    for _ in range(size):
        totals = gains.sum(1)
        totals[chosen] = -1
        chosen.append(int(totals.argmax()))
        gains = np.maximum(gains - gains[chosen[-1]], 0, out=gains)
    return np.array(chosen, dtype=np.int64)


def reference_for(values: Floats) -> Floats:
    """Return a reference point for a set of which nothing else is known."""
    return values.max(0) + np.ptp(values, axis=0).clip(min=1e-300)


def thin(
    values: Floats, size: int | None, reference: Floats, weights: Floats | None = None
) -> Indices:
    """Return the rising indices of at most ``size`` rows, each objective's best among them.

    Rows beyond ``reference`` go first, the farthest before the nearer; then rows of least
    hypervolume contribution. If there is room, the least sum under any ``weights`` stays too.
    """
    if size is None or len(values) <= size:
        return np.arange(len(values))
    best = np.zeros(len(values), dtype=bool)
    overall = ((values - values.min(0)) / np.ptp(values, axis=0).clip(min=1e-300)).sum(1)
    for column in values.T:
        # A lead of a few rounding errors does not make a member that is bad elsewhere the best.
        tied = np.flatnonzero(column <= column.min() + 1e-14 * np.median(np.abs(column)))
        best[tied[overall[tied].argmin()]] = True
    inside = np.flatnonzero((values < reference).all(1))
    if values.shape[1] > 3 and size >= _ROOM * values.shape[1] and len(inside):
        # A corner adds little volume, but without it the next reference would cut its side off.
        inside = inside[proper(values[inside], reference - values.min(0))]
        best[inside[values[inside].argmax(0)]] = True
    if weights is not None and best.sum() < size:
        best[(values @ weights).argmin()] = True
    kept = _drop_outsiders(values, size, reference, best)
    kept = kept[np.argsort(values[kept, 0], kind="stable")]
    if values.shape[1] > 3 and len(kept) > size:
        kept = kept[_by_rays(values[kept], size, reference, best[kept])]
    while (excess := len(kept) - size) > 0:
        worth = contributions(values[kept], reference)
        worth[best[kept]] = np.inf
        kept = np.delete(kept, _least_apart(worth, excess))
    return np.sort(kept)


def _drop_outsiders(values: Floats, size: int, reference: Floats, best: np.ndarray) -> Indices:
    width = np.abs(reference - values.min(0))
    beyond = ((values - reference) / np.where(width > 0, width, 1)).max(1)
    beyond[best] = -np.inf
    count = min(len(values) - size, int((beyond >= 0).sum()))
    return np.argsort(-beyond, kind="stable")[count:]


def _by_rays(values: Floats, size: int, reference: Floats, best: np.ndarray) -> Indices:
    """Drop the row of least sampled contribution, one at a time."""
    shares = along_rays(values, reference)
    # Many rows lead on no ray. Those go at once, the most crowded first.
    idle = np.setdiff1d(np.flatnonzero(~best), shares.argmax(0))
    idle = idle[np.argsort(crowding(values)[idle], kind="stable")]
    kept = np.setdiff1d(np.arange(len(values)), idle[: len(values) - size])
    shares, barred = shares[kept].T.copy(), np.where(best[kept], 1e30, 0.0)
    first, second, lead = leaders(shares.copy())
    for _ in range(len(kept) - size):
        row = (np.bincount(first, lead, len(kept)) + barred).argmin()
        shares[:, row], barred[row] = -1, np.inf
        rays = np.flatnonzero((first == row) | (second == row))
        first[rays], second[rays], lead[rays] = leaders(shares[rays])
    return kept[barred < np.inf]


def _least_apart(worth: Floats, count: int) -> Indices:
    """Pick among the ``count`` least worthy, but no two neighbours.

    Two close rows hide each other's contribution, so dropping both at once would tear a hole.
    """
    rank = np.argsort(np.argsort(worth, kind="stable"))
    padded = np.concatenate([[len(rank)], rank, [len(rank)]])
    return np.flatnonzero((rank < count) & (rank < padded[:-2]) & (rank < padded[2:]))
