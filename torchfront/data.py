"""The further arguments of the objectives: one fixed batch, or the batches of a loader."""

import copy
import dataclasses
import itertools
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from .randomness import generators_of, seeded


class Batch(NamedTuple):
    content: tuple[Any, ...] | Mapping[str, Any]
    rows: int

    def copy(self) -> "Batch":
        return self._replace(content=map_tensors(torch.clone, self.content))


def map_tensors(change: Callable[[Any], Any], tree: Any, leaves: Any = Tensor) -> Any:
    """Rebuild nested sequences, mappings and dataclasses with ``change`` applied to each tensor."""
    if isinstance(tree, leaves):
        return change(tree)
    if type(tree) in (tuple, list):
        return type(tree)([map_tensors(change, item, leaves) for item in tree])
    if isinstance(tree, tuple) and hasattr(tree, "_make"):
        return tree._make([map_tensors(change, item, leaves) for item in tree])
    if isinstance(tree, dict | UserDict):
        tree = copy.copy(tree)
        for key, item in list(tree.items()):
            tree[key] = map_tensors(change, item, leaves)
    elif dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        tree = copy.copy(tree)
        for field in dataclasses.fields(tree):
            item = map_tensors(change, getattr(tree, field.name), leaves)
            object.__setattr__(tree, field.name, item)
    return tree


def count_rows(tree: Any, purpose: str) -> int:
    """Return the first length that all tensors and arrays share, or raise a ValueError."""
    lengths: list[int] = []
    map_tensors(lambda column: lengths.extend(column.shape[:1]), tree, Tensor | np.ndarray)
    if not lengths:
        raise ValueError(f"{purpose} needs rows to split, but data holds no tensor with rows")
    if len(set(lengths)) > 1:
        raise ValueError(
            f"{purpose} splits rows, so the tensors in data must share their first length, got "
            f"{lengths}; keep what is not one entry per row in the module"
        )
    return lengths[0]


def take_rows(tree: Any, rows: Tensor) -> Any:
    def take(column: Any) -> Any:
        if column.ndim == 0:
            return column
        if isinstance(column, Tensor):
            return column.index_select(0, rows.to(column.device))
        return column[rows.numpy()]

    return map_tensors(take, tree, Tensor | np.ndarray)


class Data:
    """Batches that come in the same order, with the same augmentation, for the same seed."""

    def __init__(
        self, source: Any, device: torch.device, label: str = "data", batch_size: int | None = None
    ) -> None:
        """With a ``batch_size``, tensors are trained on in minibatches, and measured whole."""
        self.require_readable(source, label)
        self._device, self._label = device, label
        self._source = source
        self.in_batches = is_loader(source)
        self.fresh = isinstance(source, DataLoader)
        """Whether each pass makes its batches anew."""
        if not self.in_batches:
            self._whole = self._batch(() if source is None else source)._replace(rows=1)
        self._rows = count_rows(source, "batch_size") if batch_size else 1
        self.batch_size = batch_size if batch_size and batch_size < self._rows else None
        self.in_minibatches = self.in_batches or self.batch_size is not None
        """Whether training sees only some of the rows at a time."""

    @staticmethod
    def require_readable(source: Any, label: str) -> None:
        if isinstance(source, Iterator):
            raise TypeError(
                f"{label} is a one-shot iterator ({type(source).__name__}), but it is read many "
                "times; pass the DataLoader itself, or a tuple of tensors"
            )
        if isinstance(source, Dataset):
            raise TypeError(f"{label} is a Dataset; wrap it in a DataLoader")

    @contextmanager
    def batches(self, seed: int = 0) -> Iterator[Iterable[Batch]]:
        """Open one pass over the data. Seed 0 is the fixed order that whole-data values use."""
        if not self.in_batches:
            yield [self._whole]
            return
        with seeded(seed, generators_of(self._source)):
            yield self._stream()

    @contextmanager
    def epoch(self, seed: int) -> Iterator[Iterable[Batch]]:
        """Open one pass of training."""
        with seeded(seed, generators_of(self._source)):
            yield self._epoch()

    @contextmanager
    def epochs(self, seed: int) -> Iterator[Iterator[Batch]]:
        """Open passes of training without end."""
        with seeded(seed, generators_of(self._source)):
            yield (batch for _ in itertools.count() for batch in _without_lone_row(self._epoch()))

    def _epoch(self) -> Iterable[Batch]:
        if self.fresh:
            return self._stream()
        if self.batch_size is None:
            # A forward pass in training mode may add its noise in place.
            return map(Batch.copy, self._stream() if self.in_batches else [self._whole])
        # The rows that fill no batch differ from epoch to epoch.
        order = torch.randperm(self._rows, device="cpu").split(self.batch_size)
        whole = order[: self._rows // self.batch_size]
        return (Batch(take_rows(self._whole.content, rows), len(rows)) for rows in whole)

    @cached_property
    def shuffles(self) -> bool:
        """Whether part of an epoch is a fair sample of it."""
        if not isinstance(self._source, DataLoader):
            return not self.in_batches
        if isinstance(self._source.dataset, IterableDataset):
            return False
        firsts = set()
        for seed in range(4):
            with seeded(seed, generators_of(self._source)):
                firsts.add(repr(next(iter(index_sampler(self._source)))))
        return len(firsts) > 1

    @cached_property
    def census(self) -> tuple[int, int]:
        """The number of batches and of rows in one epoch."""
        if self.batch_size:
            return self._rows // self.batch_size, self._rows
        with self.batches() as batches:
            rows = [batch.rows for batch in batches]
        return len(rows), sum(rows)

    def first(self) -> Batch:
        with self.batches() as batches:
            return next(iter(batches))

    def first_of_training(self) -> Batch:
        with self.epochs(seed=1) as batches:
            return next(batches)

    def with_batch_size(self, size: int) -> "Data":
        return Data(self._source, self._device, self._label, size)

    def _stream(self) -> Iterator[Batch]:
        empty = True
        sizes = _batch_sizes(self._source)
        for content in _fetch(self._source):
            empty, batch = False, self._batch(content)
            yield batch._replace(rows=next(sizes, batch.rows))
        if empty:
            raise ValueError(
                f"{self._label} is an empty loader: it gave no batch "
                "(drop_last=True does that to a data set smaller than the batch size)"
            )

    def _batch(self, content: Any) -> Batch:
        sizes: list[int] = []

        def move(tensor: Tensor) -> Tensor:
            sizes.extend(tensor.shape[:1])
            return tensor.to(self._device) if self.in_batches else tensor

        if type(content) is list:
            content = tuple(content)
        content = map_tensors(move, content if isinstance(content, tuple | Mapping) else (content,))
        return Batch(content, sizes[0] if sizes else 1)


def _without_lone_row(epoch: Iterable[Batch]) -> Iterator[Batch]:
    """Leave out a leftover batch of one row, on which batch normalisation fails."""
    largest = 0
    for batch in epoch:
        largest = max(largest, batch.rows)
        if batch.rows > 1 or largest == 1:
            yield batch


def is_loader(source: Any) -> bool:
    if isinstance(source, list):  # Such as list(loader); a list of tensors is one batch.
        return bool(source) and all(isinstance(item, tuple | list | Mapping) for item in source)
    whole = isinstance(source, tuple | Mapping | Tensor | np.ndarray | str)
    return isinstance(source, Iterable) and not whole


def index_sampler(loader: DataLoader) -> Iterable[Any]:
    """Return what gives the indices of each batch."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def _batch_sizes(loader: Any) -> Iterator[int]:
    """Yield the sizes that a loader promises, which hold whatever axis its batches put first."""
    if isinstance(loader, DataLoader) and loader.batch_size and isinstance(loader.sampler, Sized):
        rows = len(loader.sampler)
        for start in range(0, rows, loader.batch_size):
            yield min(loader.batch_size, rows - start)


def _fetch(loader: Any) -> Iterable[Any]:
    """Iterate a loader; rows of a TensorDataset are gathered at once rather than one by one."""
    if (
        type(loader) is DataLoader
        and type(loader.dataset) is TensorDataset
        and loader.collate_fn is default_collate
        and loader.batch_sampler is not None
    ):
        indices = (torch.from_numpy(np.asarray(rows)) for rows in loader.batch_sampler)
        return (loader.dataset[rows] for rows in indices)
    return loader
