"""Nested containers of tensors, as batches and state dicts are."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .attempts import attempt
from .precision import has_float64

_SCALARS = {str, bytes, int, float, bool, type(None)}


def map_tensors(change: Callable[[Any], Any], tree: Any, leaves: Any = Tensor) -> Any:
    """Rebuild nested sequences, mappings and dataclasses with ``change`` applied to each tensor."""
    if isinstance(tree, leaves):
        return change(tree)
    return map_children(lambda child: map_tensors(change, child, leaves), tree)


def children(tree: Any) -> list[Any]:
    """Return the entries of a container, in the order of ``map_children``."""
    if isinstance(tree, Mapping):
        return [tree[key] for key in tree]
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return [getattr(tree, field.name) for field in dataclasses.fields(tree)]
    named = isinstance(tree, tuple) and hasattr(tree, "_make")
    return list(tree) if named or type(tree) in (tuple, list) else []


def map_children(change: Callable[[Any], Any], tree: Any) -> Any:
    """Rebuild a container with ``change`` applied to its entries. Anything else stays as it is."""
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

    def checked(build: Callable[[], Any]) -> Mapping[Any, Any] | None:
        built = build()
        same = len(built) == len(items) and all(built[key] is items[key] for key in items)
        return built if same else None

    for build in (lambda: kind(items), lambda: kind(**items)):
        if isinstance(built := attempt(partial(checked, build)), Mapping):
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
    if type(tree) in (tuple, list) and _SCALARS.issuperset(map(type, tree)):
        return tree[:]  # A column of names is passed at every call.
    return map_children(lambda child: map_plain(change, child), tree)


def to_device(tree: Any, device: torch.device) -> Any:
    """Move a batch. A loader makes float64 of Python's floats, which not every device has."""
    if not has_float64(device):
        tree = map_plain(lambda x: x.float() if x.dtype == torch.float64 else x, tree)
    return _moved(tree, device)


def _moved(tree: Any, device: torch.device) -> Any:
    """An object's own ``to`` knows best: a PackedSequence keeps a part back."""
    if callable(getattr(type(tree), "to", None)):
        moved = tree.to(device)
        return tree if moved is None else moved
    if isinstance(tree, Mapping):
        items = {key: _moved(item, device) for key, item in tree.items()}
        if all(items[key] is tree[key] for key in items):
            return tree
    return map_children(lambda child: _moved(child, device), tree)
