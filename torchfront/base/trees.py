"""Nested containers of tensors, as batches and state dicts are."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence


def map_tensors(change: Callable[[Any], Any], tree: Any, leaves: Any = Tensor) -> Any:
    """Rebuild nested sequences, mappings and dataclasses with ``change`` applied to each tensor."""
    if isinstance(tree, leaves):
        return change(tree)
    return _map_children(lambda child: map_tensors(change, child, leaves), tree)


def _map_children(change: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (tuple, list):
        return type(tree)([change(item) for item in tree])
    if isinstance(tree, tuple) and hasattr(tree, "_make"):
        return tree._make([change(item) for item in tree])
    if isinstance(tree, dict | UserDict):
        tree = copy.copy(tree)
        for key, item in list(tree.items()):
            tree[key] = change(item)
    elif dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        tree = copy.copy(tree)
        for field in dataclasses.fields(tree):
            object.__setattr__(tree, field.name, change(getattr(tree, field.name)))
    elif isinstance(tree, Mapping):
        return _like(tree, {key: change(item) for key, item in tree.items()})
    return tree


def _like(mapping: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    """Return a mapping of the same class with other values, without writing to the old one."""
    kind: Any = type(mapping)
    for build in (lambda: kind(items), lambda: kind(**items)):
        with suppress(Exception):
            built = build()
            if len(built) == len(items) and all(built[key] is items[key] for key in items):
                return built
    return _Overlay(mapping, items)


class _Overlay(dict[Any, Any]):
    """New values for a mapping that cannot be rebuilt, with its other attributes."""

    def __init__(self, original: Mapping[Any, Any], items: dict[Any, Any]) -> None:
        super().__init__(items)
        self._original = original

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name] if name in self else getattr(self._original, name)


def map_plain(change: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Do ``map_tensors``, but leave alone a mapping that may not survive being rebuilt."""
    if isinstance(tree, Tensor):
        return change(tree)
    if isinstance(tree, Mapping) and not isinstance(tree, dict | UserDict):
        return tree
    return _map_children(lambda child: map_plain(change, child), tree)


def to_device(tree: Any, device: torch.device) -> Any:
    """Move a batch. An object's own ``to`` knows best: a PackedSequence keeps a part back."""
    if callable(getattr(type(tree), "to", None)):
        moved = tree.to(device)
        return tree if moved is None else moved
    if isinstance(tree, Mapping):
        items = {key: to_device(item, device) for key, item in tree.items()}
        if all(items[key] is tree[key] for key in items):
            return tree
    return _map_children(lambda child: to_device(child, device), tree)


def shapes_of(tree: Any) -> list[tuple[int, ...]]:
    """Return the shape of each tensor or array that has an axis."""
    shapes: list[tuple[int, ...]] = []

    def note(leaf: Any) -> Any:
        packed = isinstance(leaf, PackedSequence)
        shapes.append((int(leaf.batch_sizes[0]),) if packed else tuple(leaf.shape))
        return leaf

    map_tensors(note, tree, Tensor | np.ndarray | PackedSequence)
    return [shape for shape in shapes if shape]


def count_rows(tree: Any, purpose: str) -> int:
    """Return the first length that all tensors and arrays share, or raise a ValueError."""
    lengths = [shape[0] for shape in shapes_of(tree)]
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
        if isinstance(column, PackedSequence):
            raise ValueError("the rows of a PackedSequence cannot be split; pass a DataLoader")
        if column.ndim == 0:
            return column
        if isinstance(column, Tensor):
            return column.index_select(0, rows.to(column.device))
        return column[rows.numpy()]

    return map_tensors(take, tree, Tensor | np.ndarray | PackedSequence)


def concatenate(trees: Sequence[Any], rows: Sequence[int]) -> Any:
    """Join batches of these numbers of ``rows``, or raise a ValueError if it is unclear how."""
    columns: list[list[Any]] = []
    for tree in trees:
        columns.append([])
        _map_children(columns[-1].append, tree)
    first = trees[0]
    if isinstance(first, Tensor) and first.ndim:
        for axis in range(min(first.ndim, 2)):
            if [tree.shape[axis] for tree in trees] == list(rows):
                with suppress(RuntimeError):
                    return torch.cat(list(trees), axis)
    elif isinstance(first, list | tuple) and first and isinstance(first[0], str):
        return type(first)(name for tree in trees for name in tree)
    elif columns[0] and not isinstance(first, PackedSequence):
        joined = iter([concatenate(parts, rows) for parts in zip(*columns, strict=True)])
        return _map_children(lambda _: next(joined), first)
    elif isinstance(first, Tensor | str | int | float | None) and all(x == first for x in trees):
        return first
    raise ValueError(f"batches that hold a {type(first).__name__} of this form cannot be joined")
