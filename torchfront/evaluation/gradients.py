"""Gradients of weighted sums of the objectives, on one batch and one rank."""

from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats
from ..base.box import Box
from ..base.constraints import Constraints
from ..loading.batch import Batch
from ..models.backends import Backend
from ..models.function import Function
from ..models.loop import Weigh

GRADIENT_COST = 2
"""In evaluations: a value and a backward pass."""


class Gradients:
    def __init__(
        self, function: Function, backend: Backend, box: Box, with_constraints: bool = False
    ) -> None:
        """``with_constraints``, their elements follow the objectives in values and weights."""
        self._function, self._backend, self._box = function, backend, box
        self._columns = None if with_constraints else function.outputs.objectives
        self.constraints = function.outputs.constraints if with_constraints else Constraints()

    def open(self) -> AbstractContextManager[None]:
        """Prepare for calls; see ``Function.open``."""
        return self._function.open(columns=self._columns)

    def __call__(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor, Floats]:
        """Return values, gradients, and each point's cost for the caller to count."""
        weights = np.empty((len(points), len(self._function.names) + len(self.constraints)))

        def noted(values: Floats, rows: slice) -> Floats:
            weights[rows] = weigh(values, rows)
            return weights[rows]

        values, gradients = self._backend.gradients(points, batch, noted)
        costs = np.full(len(points), float(GRADIENT_COST))
        rows, inside = self._box.off_infinite_slopes(points, gradients)
        if len(rows):
            _, retaken = self._backend.gradients(inside, batch, lambda _, i: weights[rows][i])
            gradients[rows] = retaken
            costs[rows] += 1
        return values, gradients, costs

    def of_one_sum(self, points: Tensor, batch: Batch, weights: Floats) -> Tensor:
        """Return the gradients of ``weights · F`` at any number of points, as they come."""

        def weigh(values: Floats, rows: slice) -> Floats:
            return np.tile(weights, (len(values), 1))

        chunks = points.split(self._backend.chunk)
        return torch.cat([self._backend.gradients(chunk, batch, weigh)[1] for chunk in chunks])
