"""The classes of rows that columns of labels define, such as a target's or a protected group's."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..base.arrays import Indices, to_host
from ..base.trees import map_plain
from .batch import Batch

# A field with no more values than this holds labels. A table with more fields holds none.
_MOST_LABELS, _MOST_FIELDS = 32, 32

Field = tuple[int, int]
"""A column's place among a batch's tensors, and a place within its rows."""


class RowClass(NamedTuple):
    rows: Indices
    labels: dict[Field, float]

    def joined_by(self, batch: Batch, first: int) -> Batch:
        """Return a copy of ``batch`` whose ``first`` rows have the labels of this class."""
        batch = batch.copy()
        tensors = _tensors(batch)
        for (i, j), label in self.labels.items():
            (tensors[i] if tensors[i].ndim == 1 else tensors[i][:, j])[:first] = label
        return batch


def row_classes(batch: Batch) -> list[RowClass]:
    """Return the classes of each field, and those of all single columns together; small first."""
    fields, columns = {}, []
    for i, tensor in enumerate(_tensors(batch)):
        if tensor.shape[:1] != (batch.rows,) or tensor.ndim > 2 or tensor.is_sparse:
            continue
        if (width := tensor[0].numel()) <= _MOST_FIELDS:
            for j, field in enumerate(to_host(tensor).reshape(batch.rows, width).T):
                if 1 < len(np.unique(field)) <= min(_MOST_LABELS, batch.rows // 4):
                    fields[i, j] = field
                    columns += [(i, j)] * (width == 1)
    classes = []
    for keys in [[key] for key in fields] + [columns] * (len(columns) > 1):
        table = np.column_stack([fields[key] for key in keys])
        for labels in np.unique(table, axis=0):
            rows = np.flatnonzero((table == labels).all(1))
            classes += [RowClass(rows, dict(zip(keys, labels.tolist(), strict=True)))]
    return sorted((x for x in classes if len(x.rows)), key=lambda x: len(x.rows))


def _tensors(batch: Batch) -> list[Tensor]:
    tensors: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    map_plain(note, batch.content)
    return tensors
