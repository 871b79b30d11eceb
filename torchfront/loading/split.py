"""Choosing the rows to hold out."""

import numpy as np

from ..base.arrays import Indices, Mask
from .copies import Rows

# A column with no more values than this holds labels.
_MOST_LABELS = 32


def choose_held_out(tables: list[Rows], share: float, seed: int) -> list[Mask]:
    """Return the rows of each data set to hold out: a random ``share``, with two exceptions.

    Copies of a row stay on one side, also across the data sets, and each label is on both sides.
    """
    lengths, masks = [len(table.digests) for table in tables], {}
    held: dict[bytes, bool] = {}
    for length in dict.fromkeys(lengths):
        # Data sets of one length are split alike, since their loaders may be read in step.
        rows = Rows.side_by_side([table for table in tables if len(table.digests) == length])
        masks[length] = _draw(rows, originals := rows.originals(), share, seed)
        if originals is not None and len(set(lengths)) > 1:  # The first that has a row decides.
            pairs = zip(rows.keys.tolist(), masks[length].tolist(), strict=True)
            masks[length] = np.array([held.setdefault(key, side) for key, side in pairs], bool)
    return [masks[length] for length in lengths]


def _draw(rows: Rows, originals: Indices | None, share: float, seed: int) -> Mask:
    count = len(rows.digests)
    originals = np.arange(count) if originals is None else originals
    wanted, order = round(share * count), np.random.default_rng(seed).permutation(count)
    order = order[originals[order] == order]
    sizes = np.bincount(originals)[order]
    held = (sizes <= wanted) & (np.cumsum(sizes * (sizes <= wanted)) <= wanted)
    for column in rows.digests[order].T:
        labels = np.unique(column)
        for label in labels if len(labels) <= _MOST_LABELS and held.any() else ():
            places = np.flatnonzero(column == label)
            if len(places) > 1 and held[places].all():
                held[places[-1]] = False
            elif len(places) > 1 and not held[places].any():
                held[places[0]] = True
    return np.isin(originals, order[held])
