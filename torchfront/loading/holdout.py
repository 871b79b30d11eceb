"""Holding out a share of the rows of tensors or of loaders for validation."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple, cast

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
from ..base.attempts import attempt_or
from ..base.randomness import generators_of, seeded
from ..base.trees import map_tensors
from .columns import count_rows, take_rows
from .copies import Rows
from .data import require_readable
from .dataloader import (
    SHUFFLING,
    drawing,
    epoch_indices,
    follows_its_sampler,
    index_sampler,
    is_loader,
    most_batches,
    several_loaders,
)
from .split import Table, choose_held_out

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
    batches: Indices | None = None
    multiple: int = 1
    """These two are as in a ``Table``."""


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


def rows_moved(part: Any) -> Literal["across batches", "within batches"] | None:
    """Say how the hold-out has moved the rows that train, unless their samplers do so anyway."""
    samplers: list[Any] = [index_sampler(loader) for loader in several_loaders(part) or [part]]
    rows = [cast(Any, x).sampler.sampler for x in samplers if type(x) is BatchSampler]
    if not all(isinstance(sampler, SHUFFLING) for sampler in rows):
        return "across batches"
    return "within batches" if any(getattr(x, "cuts_batches", False) for x in samplers) else None


def _table(part: _Splittable) -> Table:
    # A fault in the data set itself comes again when the loader is read.
    rows = attempt_or(part.read, partial(Rows.unknown, len(part.rows)))
    return Table(rows, part.batches, part.multiple)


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
    if not isinstance(source, DataLoader) or isinstance(source.dataset, IterableDataset):
        raise ValueError(
            f"{purpose} needs tensors or a DataLoader on an indexable data set, and a "
            f"{type(getattr(source, 'dataset', source)).__name__} has no rows to split"
        )
    if not follows_its_sampler(source):
        raise ValueError(
            f"{purpose} needs a loader that takes its rows from its sampler, and "
            f"{type(source).__name__} has an __iter__ of its own"
        )
    draws, batcher = epoch_indices(source, seed=0), cast(Any, index_sampler(source))
    if len(draws) == most_batches(source):
        raise ValueError(f"{purpose} needs a sampler with an end")
    rows = _candidates(source, draws)
    by_batch = source.batch_sampler is None and bool(draws) and np.ndim(draws[0]) > 0
    read = partial(Rows.of_loader, source, rows, by_batch)
    if _row_sampler(source) is not None:
        multiple = batcher.batch_size if batcher.drop_last else 1
        return _Splittable(rows, read, partial(_batched_anew, source), multiple=multiple)
    batches = _fixed_batches(rows, draws, epoch_indices(source, seed=1))
    return _Splittable(rows, read, partial(_filtered, source, draws, batches is not None), batches)


def _fixed_batches(rows: Indices, *epochs: list[Any]) -> Indices | None:
    """Return for each row the first of its batch, if the ``epochs`` have the same disjoint ones."""
    first, second = ({tuple(sorted(np.ravel(x).tolist())) for x in one} for one in epochs)
    if first != second or sum(map(len, first)) != len(rows):
        return None
    leaders = {row: batch[0] for batch in first for row in batch}
    return np.searchsorted(rows, [leaders[row] for row in rows.tolist()])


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

    def __init__(self, sampler: Iterable[Any], excluded: Indices) -> None:
        self.sampler, self._excluded = sampler, set(excluded.tolist())
        self.cuts_batches = False
        """Whether it takes rows out of batches, rather than leaving out whole ones."""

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


def _batched_anew(loader: DataLoader, train: Indices, held: Indices) -> tuple[Any, Any]:
    """Split a loader whose batches torch makes from single rows."""
    batcher: Any = index_sampler(loader)
    size, full = batcher.batch_size, batcher.drop_last
    training = BatchSampler(_Without(batcher.sampler, held), size, full)
    # A share that fills no batch makes a short one. If the objectives fail on that, it is refused.
    validation = BatchSampler(held.tolist(), size, full and len(held) >= size)
    return drawing(loader, training), drawing(loader, validation)


def _filtered(
    loader: DataLoader, draws: list[Any], fixed: bool, train: Indices, held: Indices
) -> tuple[Any, Any]:
    """Split a loader with a batch sampler. No rows meet that this does not put together."""
    training, validation = _Without(index_sampler(loader), held), list(_Without(draws, train))
    whole = len(list(_Without(draws, held))) + len(validation) == len(draws)
    training.cuts_batches = not (fixed and whole)
    return drawing(loader, training), drawing(loader, validation)
