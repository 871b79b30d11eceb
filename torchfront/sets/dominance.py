"""Pareto dominance and crowding on ``values [N, m]``."""

import moocore
import numpy as np

from ..base.arrays import Floats, Mask

_DIRECT_PAIRS = 30_000
_BLOCK = 2048
# The least gain for each unit of loss that counts as a trade.
_LEAST_RATE = 1e-4


def nondominated(values: Floats) -> Mask:
    """Mark the nondominated rows. Of equal rows the last stays, so a newcomer replaces its twin."""
    if len(values) < 2:
        return np.ones(len(values), dtype=bool)
    return moocore.is_nondominated(values[::-1])[::-1]


def best(values: Floats, violation: Floats) -> Mask:
    """Mark the nondominated among the feasible rows, or if there is none, the closest to that."""
    if not violation.any():
        return nondominated(values)
    marked = violation == 0
    if marked.any():
        marked[marked] = nondominated(values[marked])
    else:
        marked[len(marked) - 1 - violation[::-1].argmin()] = True
    return marked


def proper(values: Floats, units: Floats) -> Mask:
    """Mark the rows that stay nondominated if a lead by a hair cannot excuse any loss elsewhere."""
    scaled = (values - values.min(0)) / units
    return nondominated(scaled + _LEAST_RATE * scaled.sum(1, keepdims=True))


def covered(values: Floats, by: Floats) -> Mask:
    """Mark the rows of ``values`` that some row of ``by`` dominates or equals."""
    if len(values) <= 8 or len(values) * len(by) <= _DIRECT_PAIRS:
        pairs = by[:, 0] <= values[:, :1]
        for j in range(1, values.shape[1]):
            pairs &= by[:, j] <= values[:, j, None]
        return pairs.any(1)
    blocks = range(0, len(by), _BLOCK)
    return np.logical_or.reduce([_covered_by_bits(values, by[i : i + _BLOCK]) for i in blocks])


def covers(values: Floats, some_of: Floats) -> Mask:
    """Mark the rows of ``values`` that dominate or equal some row of ``some_of``."""
    return covered(-values, -some_of)


def dominated(values: Floats, by: Floats) -> Mask:
    """Mark the rows that a row of the mutually nondominated set ``by`` strictly dominates."""
    return covered(values, by) & ~covers(values, by)


def _covered_by_bits(values: Floats, by: Floats) -> Mask:
    """Intersect, per objective, the bit sets of the rows that are no worse: 64 pairs a word."""
    count = len(by)
    shared = ~np.zeros((len(values), (count + 63) // 64), dtype=np.uint64)
    for j in range(by.shape[1]):
        order = np.argsort(by[:, j])
        best = np.zeros((count + 1, shared.shape[1]), dtype=np.uint64)
        best[np.arange(1, count + 1), order // 64] = np.uint64(1) << (order % 64).astype(np.uint64)
        np.bitwise_or.accumulate(best, axis=0, out=best)
        shared &= best[np.searchsorted(by[order, j], values[:, j], side="right")]
    return shared.any(1) & ~np.isnan(values).any(1)


def crowding(values: Floats) -> Floats:
    """Return NSGA-II's crowding distance of each row; end points get infinity."""
    distance = np.zeros(len(values)) if len(values) > 1 else np.full(len(values), np.inf)
    for column in values.T:
        order = np.argsort(column, kind="stable")
        ranked = column[order]
        if ranked[-1] > ranked[0]:
            distance[order[1:-1]] += (ranked[2:] - ranked[:-2]) / (ranked[-1] - ranked[0])
            distance[order[[0, -1]]] = np.inf
    return distance
