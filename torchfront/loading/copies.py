"""Knowing rows by their content: which are copies of each other, and which share a label."""

import hashlib
import numbers
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from ..base.arrays import Indices, as_numpy
from ..base.randomness import Noise, seeded
from ..base.trees import children
from .columns import columns_of
from .dataloader import on_dataset

T = TypeVar("T")

# Equal rows are copies if the columns' values would meet by chance less often than this, per row.
_CHANCE = 0.01
# That is estimated for this many repeated rows, from this many others.
_REPEATED_SEEN, _OTHERS_SEEN = 16, 256
# Fewer distinct rows than this are the levels of a design, or all that a seeded generator makes.
_FEWEST_DISTINCT = 10
# A table of up to this many fields may hold labels among them.
_NARROW = 32
# A column with no more values than this holds labels.
_MOST_LABELS = 32
# Most other columns show more in this many leading rows, and need not be sorted.
_FIRST_LOOK = 1000


class Rows(NamedTuple):
    keys: np.ndarray
    """A 64-bit hash of each row."""
    labels: list[np.ndarray]
    """For each column that has few values, their ranks in one byte a row."""
    read: Callable[[list[int]], list[list[np.ndarray]]]
    """Gives the numbers in each entry of some rows."""

    @classmethod
    def of_columns(cls, tree: Any, count: int, rows: Indices) -> "Rows":
        columns = [part for column in columns_of(tree, count) for part in _on_host(column)]
        summary = _summary((_digests(column, rows) for column in columns), len(rows))
        return cls(*summary, lambda some: [[_elements(x[rows[i]]) for x in columns] for i in some])

    @classmethod
    def of_loader(cls, loader: DataLoader, rows: Indices, by_batch: bool) -> "Rows":
        """Read each row of its data set once."""
        if type(dataset := loader.dataset) is TensorDataset:
            return cls.of_columns(dataset.tensors, len(dataset), rows)

        def read(some: list[int]) -> Any:
            return on_dataset(loader, partial(_read_elements, rows[some], by_batch))

        keys, labels = on_dataset(loader, partial(_read_summary, rows, by_batch))
        return cls(keys, labels, read)

    @classmethod
    def unknown(cls, count: int) -> "Rows":
        keys = np.arange(count, dtype=np.uint64)
        return cls(keys, [], lambda some: [[keys[i : i + 1]] for i in some])

    @classmethod
    def side_by_side(cls, tables: Sequence["Rows"]) -> "Rows":
        def read(some: list[int]) -> list[list[np.ndarray]]:
            rows = zip(*(table.read(some) for table in tables), strict=True)
            return [[entry for part in row for entry in part] for row in rows]

        keys = reduce(_mixed, (table.keys for table in tables))
        return cls(keys, [column for table in tables for column in table.labels], read)

    def originals(self) -> Indices | None:
        """Return for each row the first that equals it, or None if chance explains equal rows.

        Rows of a few discrete features repeat in new data too, so they belong on both sides.
        """
        _, firsts, group, sizes = np.unique(self.keys, True, True, True)
        if (sizes == 1).all():
            return firsts[group]
        if len(firsts) < _FEWEST_DISTINCT:
            return None
        rng = np.random.default_rng(0)
        repeated = rng.permutation(np.sort(firsts[sizes > 1]))[:_REPEATED_SEEN].tolist()
        others = rng.permutation(np.sort(firsts))[:_OTHERS_SEEN].tolist()
        wanted = sorted({*repeated, *others})
        seen = dict(zip(wanted, self.read(wanted), strict=True))
        chances = [
            _chance(seen[i], [seen[j] for j in others if j != i], 1 / len(firsts)) for i in repeated
        ]
        return firsts[group] if len(group) * np.mean(chances) < _CHANCE else None


def _summary(columns: Iterable[np.ndarray], count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the keys and labels of rows, and hold the digests of only one column at a time."""
    keys, labels = np.zeros(count, dtype=np.uint64), []
    for column in columns:
        keys = _mixed(keys, column)
        few = len(np.unique(column[:_FIRST_LOOK])) <= _MOST_LABELS
        if few and len(values := np.unique(column)) <= _MOST_LABELS:
            labels.append(np.searchsorted(values, column).astype(np.uint8))
    return keys, labels


def _mixed(keys: np.ndarray, digests: np.ndarray) -> np.ndarray:
    """Fold the ``digests`` into the ``keys``, with the finalizer of SplitMix64."""
    x = keys * np.uint64(0x9E3779B97F4A7C15) + digests
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x


def _read_summary(
    rows: Indices, by_batch: bool, dataset: Any
) -> tuple[np.ndarray, list[np.ndarray]]:
    def packed(row: Any) -> bytes:
        return np.array([x for entry in row for x in _fields(entry)], dtype=np.uint64).tobytes()

    table = _read(dataset, rows, by_batch, packed)
    if len(set(map(len, table))) > 1:
        return _summary([np.array(list(map(_digest, table)), dtype=np.uint64)], len(rows))
    return _summary(np.frombuffer(b"".join(table), np.uint64).reshape(len(rows), -1).T, len(rows))


def _read_elements(rows: Indices, by_batch: bool, dataset: Any) -> list[list[np.ndarray]]:
    return _read(dataset, rows, by_batch, lambda row: list(map(_elements, row)))


def _read(dataset: Any, rows: Indices, by_batch: bool, keep: Callable[[Any], T]) -> list[T]:
    """Return what to ``keep`` of each row's entries, all under the same random augmentation."""

    def item(row: int, reseed: bool) -> T:
        with seeded("copies", []) if reseed else nullcontext():
            found = dataset[[row] if by_batch else row]
        return keep(children(found) or [found])

    with seeded("copies", []):
        before = Noise(cpu := torch.device("cpu"), host=True)
        item(int(rows[0]), reseed=False)
        random = bool(before.differences(Noise(cpu, host=True)))
        return [item(row, random) for row in rows.tolist()]


def _chance(row: list[np.ndarray], others: list[list[np.ndarray]], least: float) -> float:
    """Return the probability of a row, if its elements were drawn apart, as often as in ``others``.

    A whole number may be a category, so it has the ``least`` probability even if no other has it.
    """
    chance = 1.0
    for k, entry in enumerate(row):
        alike = [x[k] == entry for x in others if k < len(x) and x[k].shape == entry.shape]
        shares = np.sum(alike, axis=0) / len(others)
        whole = entry == np.round(entry) if entry.dtype.kind == "f" else False
        chance *= np.maximum(shares, least * whole).prod()
    return chance


def _elements(entry: Any) -> np.ndarray:
    """Return an entry's numbers, or else its digest."""
    entry = _dense(entry) if isinstance(entry, Tensor) else entry
    numeric = isinstance(entry, np.ndarray | np.generic | numbers.Real)
    if numeric and (array := np.asarray(entry)).dtype.kind in "biuf":
        return np.nan_to_num(array.astype(float).ravel())
    return np.array([_digest(entry)], dtype=np.uint64)


def _on_host(column: Any) -> list[Any]:
    """Return a column as an array or a list, and a narrow table as one of those for each field."""
    if isinstance(column, Tensor) and column.layout == torch.strided:
        column = _dense(column)
    column = column.to_numpy() if hasattr(column, "to_numpy") else column
    narrow = isinstance(column, np.ndarray) and column.ndim == 2 and 0 < column.shape[1] <= _NARROW
    return list(column.T) if narrow else [column]


def _dense(tensor: Tensor) -> np.ndarray:
    return as_numpy(tensor.detach().to_dense())


def _digests(column: Any, rows: Indices) -> np.ndarray:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf" and column[0].size == 1:
        return column[rows].reshape(-1).astype(np.float64).view(np.uint64)
    return np.array([_digest(column[i]) for i in rows.tolist()], dtype=np.uint64)


def _fields(entry: Any) -> list[int]:
    """Return the digests that an entry would have as a row of a column."""
    if isinstance(entry, Tensor | np.ndarray | np.generic | numbers.Real):
        entry = _dense(entry) if isinstance(entry, Tensor) else np.asarray(entry)
        if entry.dtype.kind in "biuf" and entry.ndim <= 1 and 0 < entry.size <= _NARROW:
            return entry.reshape(-1).astype(np.float64).view(np.uint64).tolist()
    return [_digest(entry)]


def _digest(entry: Any) -> int:
    return int.from_bytes(hashlib.blake2b(_content(entry), digest_size=8).digest())


def _content(entry: Any, depth: int = 0) -> bytes:
    if isinstance(entry, Tensor):
        return _dense(entry).tobytes()
    if hasattr(entry, "__array_interface__") and (array := np.asarray(entry)).dtype != object:
        return array.tobytes()
    if parts := list(entry) if isinstance(entry, np.ndarray) else children(entry):
        return b"\0".join(_content(part, depth) for part in parts)
    if depth < 3 and getattr(entry, "__dict__", None):  # Such as a graph, or a sparse row.
        return _content(vars(entry), depth + 1)
    return repr(entry).encode()
