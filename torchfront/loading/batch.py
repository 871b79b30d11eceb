"""A batch, and what its shapes tell about its rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.trees import map_plain, map_tensors


class Batch(NamedTuple):
    content: Any
    rows: int

    def copy(self) -> "Batch":
        return self._replace(content=map_plain(torch.clone, self.content))


class Place(NamedTuple):
    """Where training has come to in its data."""

    epoch: int
    """Its number seeds its shuffle."""
    batch: int = 0
    """How many of its batches have been read."""


def is_time_major(batches: Sequence[list[tuple[int, ...]]]) -> bool:
    """Tell from the shapes in ready-made batches whether their rows lie along the second axis."""
    if not all(shapes and len(shapes[0]) > 1 for shapes in batches):
        return False
    if not all(shapes[0][1] in shape[:2] for shapes in batches for shape in shapes):
        return False
    if any(shape[0] != shapes[0][0] for shapes in batches for shape in shapes):
        return True
    # The number of rows changes once at most, in the last batch, where a length may change freely.
    firsts, seconds = ([shapes[0][axis] for shapes in batches] for axis in (0, 1))
    if len(set(firsts)) == 1:
        return len(set(seconds)) > 1
    return len(set(firsts[:-1])) > 1 and len(set(seconds[:-1])) == 1 and seconds[-1] < seconds[0]


def rows_in(shapes: list[tuple[int, ...]], time_major: bool) -> int:
    return shapes[0][1 if time_major else 0] if shapes else 1


def bytes_in(shapes: list[tuple[int, ...]]) -> int:
    """Estimate a batch's size. One whose tensors are out of sight is taken to have a megabyte."""
    return 4 * sum(int(np.prod(shape)) for shape in shapes) if shapes else 2**20


def row_sums(contents: list[Any]) -> np.ndarray:
    """Return a number for each row of each batch's first tensor, by which to know it again."""
    sums = [np.empty(0)]
    for content in contents:
        tensors: list[Tensor] = []
        map_tensors(tensors.append, content)
        sums += [
            x.detach().cpu().reshape(len(x), -1).double().sum(1).numpy()
            for x in tensors[:1]
            if x.ndim
        ]
    return np.concatenate(sums)
