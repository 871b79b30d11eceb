"""The augmented Lagrangian for limits ``lower <= c(x) <= upper`` (Bertsekas, 1982).

It only holds a descent near its limits. What the descent finds is then projected on them.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ..base.arrays import Floats, Indices
from .scalarization import Scalarization

Array = TypeVar("Array", Floats, Tensor)


def next_multipliers(multipliers: Array, penalty: Array, above: Array, below: Array) -> Array:
    """Return the first-order update, which is also the Lagrangian's derivative by c.

    ``above`` is ``c - upper`` and ``below`` is ``c - lower``. A multiplier is positive at an upper
    limit and negative at a lower one.
    """
    return (multipliers + penalty * above).clip(min=0) + (multipliers + penalty * below).clip(max=0)


class Lagrangian(NamedTuple):
    """That of S scalarized subproblems, on outputs ``[..., S, m + c]``."""

    scalarization: Scalarization
    lower: Floats
    upper: Floats
    penalty: Floats
    multipliers: Floats
    """Like the penalty parameters, ``[S, c]``."""

    def rows(self, rows: slice | Indices) -> "Lagrangian":
        own = self.penalty[rows], self.multipliers[rows]
        return Lagrangian(self.scalarization.rows(rows), self.lower, self.upper, *own)

    def anchored(self, outputs: Floats) -> "Lagrangian":
        return self

    def __call__(self, outputs: Floats) -> tuple[Floats, Floats]:
        """Return the value, up to a constant, and its derivatives by the outputs."""
        phi, weights = self.scalarization(outputs[..., : -len(self.lower)])
        slopes = self.updated(outputs)
        value = phi + (slopes / self.penalty * slopes).sum(-1) / 2
        return value, np.concatenate([weights, slopes], axis=-1)

    def updated(self, outputs: Floats) -> Floats:
        elements = outputs[..., -len(self.lower) :]
        distances = elements - self.upper, elements - self.lower
        return next_multipliers(self.multipliers, self.penalty, *distances)
