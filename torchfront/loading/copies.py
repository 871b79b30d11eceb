"""Knowing rows by their content: which are copies of each other, and which share a label."""

import hashlib
import numbers
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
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


class Rows(NamedTuple):
    digests: np.ndarray
    """``[rows, columns]``: whole numbers that are equal where the entries are."""
    read: Callable[[list[int]], list[list[np.ndarray]]]
    """Gives the numbers in each entry of some rows."""

    @classmethod
    def of_columns(cls, tree: Any, count: int, rows: Indices) -> "Rows":
        columns = [part for column in columns_of(tree, count) for part in _on_host(column)]
        digests = np.stack([_digests(column, rows) for column in columns], axis=1)
        return cls(digests, lambda some: [[_elements(x[rows[i]]) for x in columns] for i in some])

    @classmethod
    def of_loader(cls, loader: DataLoader, rows: Indices, by_batch: bool) -> "Rows":
        """Read each row of its data set once."""
        if type(dataset := loader.dataset) is TensorDataset:
            return cls.of_columns(dataset.tensors, len(dataset), rows)

        def read(some: list[int]) -> Any:
            return on_dataset(loader, partial(_read_elements, rows[some], by_batch))

        return cls(on_dataset(loader, partial(_read_digests, rows, by_batch)), read)

    @classmethod
    def unknown(cls, count: int) -> "Rows":
        digests = np.arange(count, dtype=np.uint64)[:, None]
        return cls(digests, lambda some: [[digests[i]] for i in some])

    @classmethod
    def side_by_side(cls, tables: Sequence["Rows"]) -> "Rows":
        def read(some: list[int]) -> list[list[np.ndarray]]:
            rows = zip(*(table.read(some) for table in tables), strict=True)
            return [[entry for part in row for entry in part] for row in rows]

        return cls(np.hstack([table.digests for table in tables]), read)

    @property
    def keys(self) -> np.ndarray:
        """One value for each row, equal where the rows are."""
        table = np.ascontiguousarray(self.digests)
        return table.view(f"V{8 * table.shape[1]}")[:, 0]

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


def _read_digests(rows: Indices, by_batch: bool, dataset: Any) -> np.ndarray:
    table = _read(dataset, rows, by_batch, lambda row: [x for one in row for x in _fields(one)])
    if len(set(map(len, table))) > 1:
        table = [[_digest(row)] for row in table]
    return np.array(table, dtype=np.uint64)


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
