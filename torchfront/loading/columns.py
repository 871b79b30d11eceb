"""What belongs to the rows of some data: counting, cutting and joining its columns.

A column is a tensor, an array or a frame along its first axis, or a list with one entry per row.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from ..base.arrays import Indices, as_index
from ..base.trees import children, map_children

_LISTS = (list, tuple, range)
# The first entries of a list show what it holds.
_ENTRIES_SEEN = 4


def is_array(node: Any) -> bool:
    """Tell tensors, and whatever has a shape as NumPy's and pandas' types do, from the rest."""
    kind = type(node)
    return kind is PackedSequence or (hasattr(kind, "shape") and hasattr(kind, "__getitem__"))


def shapes_of(tree: Any) -> list[tuple[int, ...]]:
    """Return the shape of each array that has an axis."""
    if is_array(tree):
        return [shape] if (shape := _shape(tree)) else []
    return [shape for child in children(tree) for shape in shapes_of(child)]


def columns_of(tree: Any, count: int) -> list[Any]:
    """Return the columns of data that has ``count`` rows."""
    columns: list[Any] = []
    _map_columns(columns.append, tree, count)
    return columns


def count_rows(tree: Any, purpose: str) -> int:
    """Return the length that all arrays share, or raise a ValueError.

    A list of arrays may be one column or several. The length that suits most arguments decides.
    """
    arguments = [tree] if is_array(tree) else children(tree)
    suited = {}
    for count in {length for argument in arguments for length in _lengths(argument)}:
        columns = [columns_of([argument], count) for argument in arguments]
        if all(_length(column) == count for some in columns for column in some):
            suited[count] = sum(map(bool, columns))
    if suited:
        return max(suited, key=lambda count: (suited[count], count))
    if not (shapes := shapes_of(tree)):
        raise ValueError(f"{purpose} needs rows to split, but data holds no tensor with rows")
    raise ValueError(
        f"{purpose} splits rows, so the tensors in data must share their first length, got "
        f"{[shape[0] for shape in shapes]}; keep constants such as class weights in the module"
    )


def take_rows(tree: Any, rows: Tensor, count: int, placed: Tensor | None = None) -> Any:
    """Return these ``rows`` of data that has ``count`` of them; ``placed`` is them on a device."""

    return _map_columns(lambda column: _take(column, rows, count, placed), tree, count)


def pick(tree: Any, rows: Indices, count: int) -> Any:
    """Return these ``rows`` of batches that ``concatenate`` has joined, along the same axes."""

    def take(column: Any) -> Any:
        shape = _shape(column) if is_array(column) else (count,)
        if shape[0] == count:
            return _take(column, as_index(rows, torch.device("cpu")), count)
        return column[:, rows.tolist()] if shape[1:2] == (count,) else column

    return tree if np.array_equal(rows, range(count)) else _map_columns(take, tree, count)


def _take(column: Any, rows: Tensor, count: int, placed: Tensor | None = None) -> Any:
    if isinstance(column, Tensor):
        if placed is not None and placed.device == column.device:
            return column.index_select(0, placed)
        return column.index_select(0, rows.to(column.device))
    if isinstance(column, PackedSequence):
        raise ValueError("the rows of a PackedSequence cannot be split; pass a DataLoader")
    if type(column) in _LISTS:
        return (tuple if type(column) is tuple else list)(column[i] for i in rows.tolist())
    if not hasattr(column, "iloc"):
        return column[rows.numpy()]
    taken, index = column.iloc[rows.numpy()], column.index
    by_position = index.dtype.kind == "i" and np.array_equal(index, np.arange(count))
    return taken.reset_index(drop=True) if by_position else taken


def concatenate(trees: Sequence[Any], rows: Sequence[int], inner: bool = False) -> Any:
    """Join batches of these numbers of ``rows``, or raise a ValueError if it is unclear how."""
    first = trees[0]
    if is_array(first) and _shape(first):
        for axis in range(min(len(_shape(first)), 2)):
            if [_shape(tree)[axis] for tree in trees] == list(rows):
                with suppress(RuntimeError, TypeError, ValueError):
                    return _joined_arrays(list(trees), axis)
        if isinstance(first, Tensor) and all(torch.equal(tree, first) for tree in trees):
            return first  # A constant, such as class weights.
    elif isinstance(first, list | tuple) and (
        (first and all(isinstance(entry, str) for entry in first))
        or (inner and all(map(_is_column, trees, rows)))
    ):
        return type(first)(entry for tree in trees for entry in tree)
    elif children(first):
        places = zip(*map(children, trees), strict=True)
        joined = iter([concatenate(parts, rows, inner=True) for parts in places])
        return map_children(lambda _: next(joined), first)
    elif isinstance(first, Tensor | str | int | float | None) and all(x == first for x in trees):
        return first
    raise ValueError(f"batches that hold a {type(first).__name__} of this form cannot be joined")


def _joined_arrays(parts: list[Any], axis: int) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts, axis)
    if hasattr(parts[0], "iloc") and axis == 0:
        from pandas import concat

        joined = concat(parts)
        return joined if joined.index.is_unique else joined.reset_index(drop=True)
    return torch.cat(parts, axis)


def _map_columns(change: Callable[[Any], Any], tree: Any, count: int) -> Any:
    visit = partial(_map_node, change, count)
    # The outermost list or tuple holds the arguments, however many they are.
    return visit(tree) if is_array(tree) else map_children(visit, tree)


def _map_node(change: Callable[[Any], Any], count: int, node: Any) -> Any:
    # A closure that called itself would be a reference cycle, which keeps each batch alive.
    if _is_column(node, count):
        return change(node)
    return map_children(partial(_map_node, change, count), node)


def _is_column(node: Any, count: int) -> bool:
    if is_array(node):
        return bool(_shape(node))
    if type(node) not in _LISTS or len(node) != count:
        return False
    return not all(is_array(entry) and _shape(entry)[:1] == (count,) for entry in node)


def _lengths(node: Any) -> Iterator[int]:
    """Yield the lengths that might be the number of rows."""
    if is_array(node):
        yield from _shape(node)[:1]
        return
    listed = type(node) in _LISTS
    yield from [len(node)] if listed and node else []
    for child in node[:_ENTRIES_SEEN] if listed else children(node):
        yield from _lengths(child)


def _length(column: Any) -> int:
    return _shape(column)[0] if is_array(column) else len(column)


def _shape(array: Any) -> tuple[int, ...]:
    packed = isinstance(array, PackedSequence)
    return (int(array.batch_sizes[0]),) if packed else tuple(array.shape)
