"""Ways to group anew the rows of some batches.

A cut takes the batches' sizes, and returns for each new batch the places of its rows among all.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import Indices
from .columns import pick

Cut = Callable[[list[int]], list[Indices]]


def as_given(sizes: list[int]) -> list[Indices]:
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def joined(sizes: list[int]) -> list[Indices]:
    return [np.arange(sum(sizes))]


def dealt(sizes: list[int]) -> list[Indices]:
    """Shuffle the rows across batches of the same sizes."""
    order = np.random.default_rng(0).permutation(sum(sizes))
    return [order[places] for places in as_given(sizes)]


def dealt_in_halves(sizes: list[int]) -> list[Indices]:
    return [half for places in dealt(sizes) for half in np.array_split(places, 2) if len(half)]


def shuffled(sizes: list[int]) -> list[Indices]:
    """Join the rows in a random order, once for each batch.

    Each batch gives the first row of one order and the last row of another, since objectives may
    read from such a row what all rows of a batch share.
    """
    rng, batches, orders = np.random.default_rng(0), as_given(sizes), []
    for i in range(len(sizes)):
        keys = rng.random(sum(sizes))
        keys[rng.choice(batches[i])], keys[rng.choice(batches[i - 1])] = -1, 2
        orders.append(keys.argsort())
    return orders


class Regrouping:
    """A collate function that makes several batches from one reading of the rows."""

    def __init__(self, collate: Callable[[Any], Any], places: list[Indices]) -> None:
        self._collate, self._places = collate, places

    def __call__(self, rows: Any) -> list[Any]:
        if not isinstance(rows, list):  # The data set has made a batch of its own.
            count = 1 + max(own.max() for own in self._places)
            return [self._collate(pick(rows, own, count)) for own in self._places]
        return [self._collate([_spare(rows[i]) for i in own]) for own in self._places]


def _spare(row: Any) -> Any:
    """Return a row that a collate function may take apart."""
    return copy.copy(row) if isinstance(row, dict | list) else row
