"""Knowing rows again later, so that those which chose a front are not taken for fresh ones."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..base.arrays import Indices
from ..base.attempts import attempt, attempt_or
from .batch import Batch
from .copies import Rows
from .data import Data

_KEPT = 1024
# Real data has a few repeated rows, which say nothing about how it was split.
_STRAY_SHARE, _STRAY_ROWS, _MOST_COPIES = 0.02, 2, 0.1


def remembered(data: Data) -> list[Indices]:
    """Return the hashes of some evenly spaced rows; nothing if the data has no rows."""

    def hashes() -> Indices:
        if data.loader and not data.loader.in_memory:  # This is not worth a pass over the files.
            return _hashes([data.first_of_training()], stride=1)
        batches = list(_batches(data))
        return _hashes(batches, stride=-(-sum(x.rows for x in batches) // _KEPT))

    return attempt_or(lambda: [hashes()], list)


def overlaps(data: Data, earlier: Sequence[Indices]) -> bool:
    """Whether ``data`` shares more rows with a ``remembered`` set than chance explains."""
    if not earlier or isinstance(hashes := attempt(lambda: _hashes(_batches(data), 1)), Exception):
        return False
    # Rows of a few discrete features repeat. An independent row has a twin among these rows about
    # as often as one of themselves has (Good and Turing's estimate).
    chance = 1 - np.sum(np.unique(hashes, return_counts=True)[1] == 1) / len(hashes)
    for known in earlier:
        noise = np.sqrt(chance * (1 / len(known) + 2 / len(hashes)))
        stray = max(_STRAY_SHARE, _STRAY_ROWS / len(known))
        if np.isin(known, hashes).mean() > chance + 4 * noise + stray:
            return True
    return False


def mostly_distinct(batch: Batch) -> bool:
    """Whether the rows are free of copies, as oversampling makes them, but for a few."""

    def distinct() -> bool:
        originals = Rows.of_columns(batch.content, batch.rows, np.arange(batch.rows)).originals()
        return originals is None or len(np.unique(originals)) >= (1 - _MOST_COPIES) * batch.rows

    return attempt_or(distinct, lambda: True)


def _batches(data: Data) -> Iterable[Batch]:
    if data.loader:
        return data.fixed_minibatches()
    return [data.tensors._replace(rows=data.count_rows())]


def _hashes(batches: Iterable[Batch], stride: int) -> Indices:
    start, keys = 0, []
    for batch in batches:
        if len(rows := np.arange(-start % stride, batch.rows, stride)):
            keys.append(Rows.of_columns(batch.content, batch.rows, rows).keys)
        start += batch.rows
    return np.concatenate(keys).view(np.int64)
