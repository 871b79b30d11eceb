"""Holding out a share of the rows of tensors or of loaders for validation."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
)

from ..base.arrays import Indices, as_index
from ..base.randomness import generators_of, seeded
from ..base.trees import map_tensors
from .columns import count_rows, take_rows
from .copies import Rows
from .data import require_readable
from .dataloader import altered, index_sampler, is_loader, most_batches, several_loaders
from .split import choose_held_out

ADVICE = (
    "pass the held-out data as validation=, in the form of data: other rows, a later stretch of a "
    "sequence, or the whole graph with another mask"
)
_LEAST_ROWS = 2


class _Splittable(NamedTuple):
    rows: Indices
    read: Callable[[], Rows]
    split: Callable[[Indices, Indices], tuple[Any, Any]]
    """Given the rows to train on and to hold out, makes the data of each."""


def hold_out(source: Any, share: float, seed: int) -> tuple[Any, Any]:
    """Split tensors, or a loader's data set, into training and validation data of the same kind."""
    purpose = f"holding out {share:g} of the rows for validation"
    require_readable(source, "data")
    loaders = several_loaders(source)
    try:
        parts = [(_loader if is_loader(x) else _columns)(x, purpose) for x in loaders or [source]]
        masks, pairs = choose_held_out([_table(part) for part in parts], share, seed), []
        for part, held in zip(parts, masks, strict=True):
            _require_enough(len(held), int(held.sum()), purpose)
            pairs.append(part.split(part.rows[~held], part.rows[held]))
    except ValueError as error:
        raise ValueError(f"{error}. Instead, {ADVICE}") from error.__cause__
    if not loaders:
        return pairs[0]
    trains, helds = map(iter, zip(*pairs, strict=True))
    train = map_tensors(lambda _: next(trains), source, DataLoader)
    return train, map_tensors(lambda _: next(helds), source, DataLoader)


def _table(part: _Splittable) -> Rows:
    with suppress(Exception):  # A data set may open its files only in a worker.
        return part.read()
    return Rows.unknown(len(part.rows))


def _require_enough(count: int, held: int, purpose: str) -> None:
    if min(held, count - held) < _LEAST_ROWS:
        raise ValueError(
            f"too few rows: {purpose} leaves {count - held} of {count} to train on and "
            f"{held} to validate on, and each needs at least {_LEAST_ROWS}"
        )


def _columns(source: Any, purpose: str) -> _Splittable:
    def split(*parts: Indices) -> tuple[Any, Any]:
        train, held = (
            take_rows(source, as_index(part, torch.device("cpu")), count) for part in parts
        )
        return train, held

    rows = np.arange(count := count_rows(source, purpose))
    return _Splittable(rows, partial(Rows.of_columns, source, count, rows), split)


def _loader(source: Any, purpose: str) -> _Splittable:
    def split(train: Indices, held: Indices) -> tuple[Any, Any]:
        return _without(source, set(held.tolist())), _in_order(source, held.tolist(), draws)

    if not isinstance(source, DataLoader) or isinstance(source.dataset, IterableDataset):
        raise ValueError(
            f"{purpose} needs tensors or a DataLoader on an indexable data set, and a "
            f"{type(getattr(source, 'dataset', source)).__name__} has no rows to split"
        )
    if not _follows_its_sampler(source):
        raise ValueError(
            f"{purpose} needs a loader that takes its rows from its sampler, and "
            f"{type(source).__name__} has an __iter__ of its own"
        )
    with seeded(0, generators_of(source)):
        draws = list(islice(index_sampler(source), most := most_batches(source)))
    if len(draws) == most:
        raise ValueError(f"{purpose} needs a sampler with an end")
    rows = _candidates(source, draws)
    by_batch = source.batch_sampler is None and bool(draws) and np.ndim(draws[0]) > 0
    return _Splittable(rows, partial(Rows.of_dataset, source.dataset, rows, by_batch), split)


def _follows_its_sampler(loader: DataLoader) -> bool:
    """Whether a copy with another sampler reads that. A subclass may choose its rows itself."""
    if type(loader).__iter__ is DataLoader.__iter__:
        return True
    asked = []

    class Witness(list[Any]):
        def __iter__(self) -> Iterator[Any]:
            asked.append(True)
            return iter(())

    alone = altered(_drawing(loader, Witness([[0]])), num_workers=0, timeout=0)
    with suppress(Exception), seeded(0, generators_of(loader)):
        next(iter(alone), None)
    return bool(asked)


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
            "a share of the rows can be held out only if the sampler gives whole numbers"
        )
    return np.unique(rows).astype(np.int64)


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
