"""Holding out a share of the rows for validation."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
)

from ..base.randomness import generators_of, seeded
from ..base.trees import count_rows, map_tensors, take_rows
from .data import require_readable
from .dataloader import altered, has_length, index_sampler, is_loader, several_loaders
from .loaders import LONGEST_STREAM

_LEAST_ROWS = 2


def hold_out(source: Any, share: float, seed: int) -> tuple[Any, Any]:
    """Split tensors, or a loader's data set, into training and validation data of the same kind."""
    purpose = f"holding out {share:g} of the rows for validation"
    require_readable(source, "data")
    if loaders := several_loaders(source):
        trains, helds = map(iter, zip(*(hold_out(x, share, seed) for x in loaders), strict=True))
        train = map_tensors(lambda _: next(trains), source, DataLoader)
        return train, map_tensors(lambda _: next(helds), source, DataLoader)
    if not is_loader(source):
        parts = _split(np.arange(count_rows(source, purpose)), share, seed, purpose)
        train, held = (take_rows(source, torch.from_numpy(rows)) for rows in parts)
        return train, held
    indexable = isinstance(source, DataLoader) and not isinstance(source.dataset, IterableDataset)
    if not indexable:
        raise ValueError(
            f"{purpose} needs tensors or a DataLoader on an indexable data set, and a "
            f"{type(getattr(source, 'dataset', source)).__name__} has no rows to split; "
            "pass the held-out data as validation="
        )
    with seeded(0, generators_of(source)):
        most = None if has_length(source) else LONGEST_STREAM + 1
        draws = list(islice(index_sampler(source), most))
    if len(draws) == most:
        raise ValueError(
            f"{purpose} needs a sampler with an end; pass the held-out data as validation="
        )
    train, held = _split(_candidates(source, draws), share, seed, purpose)
    return _without(source, set(held.tolist())), _in_order(source, held.tolist(), draws)


def _split(rows: np.ndarray, share: float, seed: int, purpose: str) -> list[np.ndarray]:
    count = round(share * len(rows))
    if min(count, len(rows) - count) < _LEAST_ROWS:
        raise ValueError(
            f"too few rows: {purpose} leaves {len(rows) - count} of {len(rows)} to train on and "
            f"{count} to validate on, and each needs at least {_LEAST_ROWS}"
        )
    shuffled = np.random.default_rng(seed).permutation(rows.astype(np.int64))
    return [np.sort(shuffled[count:]), np.sort(shuffled[:count])]


def _candidates(loader: DataLoader, draws: list[Any]) -> np.ndarray:
    """Return the rows that the loader may give. A sampler can keep test rows out of its reach."""
    sampler = _row_sampler(loader)
    if isinstance(sampler, WeightedRandomSampler):
        return np.flatnonzero(sampler.weights.cpu().numpy())
    if isinstance(sampler, RandomSampler):
        return np.arange(len(sampler.data_source))
    if sampler is not None:
        with seeded(0, generators_of(loader)):
            draws = list(sampler)
    rows = np.concatenate([np.ravel(draw) for draw in draws] or [np.empty(0, dtype=np.int64)])
    if rows.dtype.kind not in "iu":
        raise ValueError(
            "a share of the rows can be held out only if the sampler gives whole numbers; "
            "pass the held-out data as validation="
        )
    return np.unique(rows)


def _row_sampler(loader: DataLoader) -> Any:
    """Return the sampler of single rows that torch's own batching draws from, if there is one."""
    batcher = index_sampler(loader)
    return batcher.sampler if type(batcher) is BatchSampler else None


class _Without:
    """A sampler of rows or of batches, less some rows."""

    def __init__(self, sampler: Iterable[Any], excluded: set[int]) -> None:
        self.sampler, self._excluded = sampler, excluded

    def __len__(self) -> int:
        """An upper bound, which shows that there is an end."""
        return len(self.sampler)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Any]:
        for draw in self.sampler:
            if isinstance(draw, int) or np.ndim(draw) == 0:
                if int(draw) not in self._excluded:
                    yield draw
            elif rows := [row for row in map(int, draw) if row not in self._excluded]:
                yield rows


def _without(loader: DataLoader, excluded: set[int]) -> DataLoader:
    batcher: Any = index_sampler(loader)
    if (sampler := _row_sampler(loader)) is None:
        return _drawing(loader, _Without(batcher, excluded))
    rows = _Without(sampler, excluded)
    return _drawing(loader, BatchSampler(rows, batcher.batch_size, batcher.drop_last))


def _in_order(loader: DataLoader, rows: list[int], draws: list[Any]) -> DataLoader:
    """Return a loader that gives each of ``rows`` once, in batches as large as the user's."""
    if draws and np.ndim(draws[0]) == 0:
        return _drawing(loader, rows)
    size = max(map(len, draws), default=len(rows))
    return _drawing(loader, [rows[i : i + size] for i in range(0, len(rows), size)])


def _drawing(loader: DataLoader, draws: Iterable[Any]) -> DataLoader:
    """Return a copy that takes its batches' indices from ``draws``, and keeps all other options."""
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    return altered(loader, **{name: draws}, batch_size=None, drop_last=False)
