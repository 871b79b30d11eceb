"""Choosing the rows to hold out."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Indices, Mask
from .copies import Rows


class Table(NamedTuple):
    rows: Rows
    batches: Indices | None = None
    """For each row the first of its batch, if a sampler gives the same batches in every epoch."""
    multiple: int = 1
    """The size of a batch, if only full ones are wanted."""


def choose_held_out(tables: list[Table], share: float, seed: int) -> list[Mask]:
    """Return the rows of each data set to hold out: a random ``share``, as far as groups allow.

    Copies of a row stay on one side, also across the data sets, and so do the rows of a batch.
    """
    lengths, masks = [len(table.rows.keys) for table in tables], {}
    held: dict[int, bool] = {}
    for length in dict.fromkeys(lengths):
        # Data sets of one length are split alike, since their loaders may be read in step.
        alike = [table for table in tables if len(table.rows.keys) == length]
        rows = Rows.side_by_side([table.rows for table in alike])
        groups, wanted = _groups(alike[0], originals := rows.originals(), share * length)
        masks[length] = _draw(rows, groups, wanted, seed)
        if originals is not None and len(set(lengths)) > 1:  # The first that has a row decides.
            pairs = zip(rows.keys.tolist(), masks[length].tolist(), strict=True)
            masks[length] = np.array([held.setdefault(key, side) for key, side in pairs], bool)
    return [masks[length] for length in lengths]


def _groups(table: Table, originals: Indices | None, wanted: float) -> tuple[Indices, int]:
    """Return for each row the first of those that stay together, and the most rows to hold out."""
    count, batches = len(table.rows.keys), table.batches
    originals = np.arange(count) if originals is None else originals
    if batches is not None and (batches[originals] == batches).all():
        sizes = np.unique(batches, return_counts=True)[1]
        if sizes.max() <= (most := int(wanted + sizes.mean() / 2)) < count:
            return batches, most
    full = table.multiple * round(wanted / table.multiple)
    return originals, full if 0 < full <= count - table.multiple else round(wanted)


def _draw(rows: Rows, groups: Indices, wanted: int, seed: int) -> Mask:
    order = np.random.default_rng(seed).permutation(len(groups))
    order = order[groups[order] == order]
    sizes, sides = np.bincount(groups)[order], np.zeros(len(order), dtype=int)
    for column in sorted(rows.labels, key=np.max):
        trial = _on_both_sides(column[order], sides)
        if sizes[trial > 0].sum() <= wanted <= len(groups) - sizes[trial < 0].sum():
            sides = trial
    first = np.argsort(-sides, kind="stable")
    fits = sizes[first] <= wanted
    return np.isin(groups, order[first][fits & (np.cumsum(sizes[first] * fits) <= wanted)])


def _on_both_sides(column: np.ndarray, sides: Indices) -> Indices:
    """Add to ``sides``, 1 for held out and -1 for trained on, a row of each label on each side."""
    sides = sides.copy()
    for label in np.unique(column):
        places = np.flatnonzero(column == label)
        for side in (1, -1) if len(places) > 1 else ():
            if not (sides[places] == side).any():
                sides[places[sides[places] == 0][::side][:1]] = side
    return sides
