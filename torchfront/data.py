"""The further arguments of the objectives: one fixed batch, or the batches of a loader."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate

from .randomness import seeded


class Batch(NamedTuple):
    content: tuple[Any, ...] | Mapping[str, Any]
    rows: int


def map_tensors(change: Callable[[Tensor], Any], tree: Any) -> Any:
    """Rebuild nested sequences, mappings and dataclasses with ``change`` applied to each tensor."""
    if isinstance(tree, Tensor):
        return change(tree)
    if type(tree) in (tuple, list):
        return type(tree)([map_tensors(change, item) for item in tree])
    if isinstance(tree, tuple) and hasattr(tree, "_make"):
        return tree._make([map_tensors(change, item) for item in tree])
    if isinstance(tree, dict | UserDict):
        tree = copy.copy(tree)
        for key, item in list(tree.items()):
            tree[key] = map_tensors(change, item)
    elif dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        tree = copy.copy(tree)
        for field in dataclasses.fields(tree):
            object.__setattr__(tree, field.name, map_tensors(change, getattr(tree, field.name)))
    return tree


class Data:
    """Batches that come in the same order, with the same augmentation, for the same seed."""

    def __init__(self, source: Any, device: torch.device, label: str = "data") -> None:
        if isinstance(source, Iterator):
            raise TypeError(
                f"{label} is a one-shot iterator ({type(source).__name__}), but it is read many "
                "times; pass the DataLoader itself, or a tuple of tensors"
            )
        if isinstance(source, Dataset):
            raise TypeError(f"{label} is a Dataset; wrap it in a DataLoader")
        self._device, self._label = device, label
        self._source = source
        self.in_batches = _is_loader(source)
        self.fresh = isinstance(source, DataLoader)
        """Whether each pass makes its batches anew."""
        if not self.in_batches:
            self._whole = self._batch(() if source is None else source)._replace(rows=1)

    @contextmanager
    def batches(self, seed: int = 0) -> Iterator[Iterable[Batch]]:
        """Open one pass over the data. Seed 0 is the fixed order that whole-data values use."""
        if not self.in_batches:
            yield [self._whole]
            return
        with seeded(seed, _generators(self._source)):
            yield self._stream()

    @cached_property
    def census(self) -> tuple[int, int]:
        """The number of batches and of rows in one pass."""
        with self.batches() as batches:
            rows = [batch.rows for batch in batches]
        return len(rows), sum(rows)

    def first(self) -> Batch:
        with self.batches() as batches:
            return next(iter(batches))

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


def _is_loader(source: Any) -> bool:
    if isinstance(source, list):  # Such as list(loader); a list of tensors is one batch.
        return bool(source) and all(isinstance(item, tuple | list | Mapping) for item in source)
    whole = isinstance(source, tuple | Mapping | Tensor | np.ndarray | str)
    return isinstance(source, Iterable) and not whole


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


def _generators(owner: Any) -> list[torch.Generator]:
    """Find the private generators of a loader and of its nested samplers."""
    if owner is None:
        return []
    generator = getattr(owner, "generator", None)
    found = [generator] if isinstance(generator, torch.Generator) else []
    for name in ("sampler", "batch_sampler"):
        found += _generators(getattr(owner, name, None))
    return found
