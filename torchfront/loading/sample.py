"""A fixed sample of long data, in the form of that data."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from ..base.attempts import attempt
from .batch import rows_in
from .columns import count_rows, shapes_of, take_rows
from .dataloader import (
    drawing,
    epoch_indices,
    follows_its_sampler,
    is_loader,
    most_batches,
    several_loaders,
)

# A larger share of the rows would save too little.
_LARGEST_SHARE = 1 / 2
# The probes of a loader compare several batches.
_FEWEST_BATCHES = 4


class Sample(NamedTuple):
    source: Any
    size: int
    share: float
    """Of all rows."""


def draw_sample(source: Any, size: int) -> Sample | None:
    """Return about ``size`` rows from all over the data, or None if it is short or has no index.

    A loader's batches stay whole, since their rows may belong together.
    """
    if not is_loader(source):
        return _of_columns(source, size)
    if isinstance(source, list) and not several_loaders(source):
        return _of_batches(source, rows_in(shapes_of(source[0]), time_major=False), size)
    if not isinstance(source, DataLoader) or isinstance(source.dataset, IterableDataset):
        return None
    if not follows_its_sampler(source):
        return None
    if not 0 < len(draws := epoch_indices(source, "sample")) < most_batches(source):
        return None
    sample = _of_batches(draws, len(draws[0]) if hasattr(draws[0], "__len__") else 1, size)
    return sample and sample._replace(source=drawing(source, sample.source))


def _of_columns(source: Any, size: int) -> Sample | None:
    count = attempt(lambda: count_rows(source, "a sample"))
    if isinstance(count, Exception) or size > _LARGEST_SHARE * count:
        return None
    rows = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    taken = attempt(lambda: take_rows(source, torch.from_numpy(rows), count))
    return None if isinstance(taken, Exception) else Sample(taken, size, size / count)


def _of_batches(batches: list[Any], rows_each: int, size: int) -> Sample | None:
    rows_each = max(rows_each, 1)
    count = max(math.ceil(size / rows_each), _FEWEST_BATCHES)
    if count > _LARGEST_SHARE * len(batches):
        return None
    chosen = [batches[i * len(batches) // count] for i in range(count)]
    return Sample(chosen, count * rows_each, count / len(batches))
