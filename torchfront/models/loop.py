"""The plain path: one point after another, with ordinary autograd. All else is a shortcut."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, from_host
from ..base.attempts import attempt_or
from ..loading.batch import Batch
from ..objectives import Output, as_vector

if TYPE_CHECKING:
    from .function import Function

Weigh = Callable[[Floats, slice], Floats]
"""Given the values of some rows of the points, return the weights of their objectives."""


class Loop:
    """It serves any model, and is the fastest way for a costly one. Use it inside ``open``."""

    chunk = 8

    def __init__(self, function: "Function", compiled: bool = True) -> None:
        self._function, self._tracked = function, function.tracked
        self._call = partial(function.or_nan, function if compiled else function.uncompiled)

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        # The graph is built here too: forward may call autograd, and attention layers switch
        # to kernels with other rounding when nothing requires a gradient.
        outputs = (self._call(self.leaves(point), batch) for point in points.clone())
        return torch.stack([as_vector(output).detach() for output in outputs])

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        return self.differentiated(points, batch)[1]

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        return with_values(*self.differentiated(points, batch))

    def differentiated(self, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        values, pieces = [], []
        for point in points.clone():
            leaves = self.leaves(point)
            outputs = self._call(leaves, batch)
            values.append(as_vector(outputs).detach())
            # A compiled graph may allow only one backward pass.
            again = partial(self._one_by_one, leaves, batch, len(outputs))
            pieces += attempt_or(partial(_all_gradients, outputs, leaves), again)
        jacobians = torch.cat(pieces).view(len(points), -1, points.shape[1])
        return torch.stack(values), self._function.hooked(jacobians)

    def _one_by_one(self, leaves: list[Tensor], batch: Batch, count: int) -> list[Tensor]:
        outputs = (self._call(leaves, batch)[j] for j in range(count))
        return [piece for output in outputs for piece in pull_back(output, None, leaves)]

    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        def one(point: Tensor, row: slice) -> tuple[Floats, Tensor]:
            return self.gradient(
                self.leaves(point), batch, lambda found: weigh(found[None], row)[0]
            )

        pairs = [one(point, slice(i, i + 1)) for i, point in enumerate(points.clone())]
        values, gradients = zip(*pairs, strict=True)
        return np.array(values), torch.stack(gradients)

    def gradient(
        self, leaves: list[Tensor], batch: Batch, weigh: Callable[[Floats], Floats]
    ) -> tuple[Floats, Tensor]:
        """Do ``gradients`` for one point, given its leaves."""
        output = self._call(leaves, batch)
        vector = as_vector(output)
        values = np.array(vector.tolist())
        weights = weigh(values)
        if not isinstance(output, Tensor) and 0 < np.isnan(values).sum() < len(values):
            # Even without weight, the NaN of an objective that this batch leaves undefined spreads.
            kept = np.flatnonzero(~np.isnan(values))
            vector, weights = as_vector([output[j] for j in kept]), weights[kept]
        pieces = pull_back(vector @ from_host(weights, vector), None, leaves)
        return values, self._function.hooked(torch.cat(pieces))

    def leaves(self, point: Tensor) -> list[Tensor]:
        # ``data`` gives each tensor its own version counter, so that forward may write to one.
        return [piece.data.requires_grad_(self._tracked) for piece in self._function.split(point)]


def _all_gradients(outputs: Output, leaves: list[Tensor]) -> list[Tensor]:
    pairs = enumerate(outputs, start=1)
    return [x for j, output in pairs for x in pull_back(output, None, leaves, j < len(outputs))]


def with_values(values: Tensor, jacobians: Tensor) -> Tensor:
    """Join them as ``Measures.linearised`` does."""
    return torch.cat([values[..., None], jacobians], dim=2)


def pull_back(
    output: Tensor, weights: Tensor | None, leaves: list[Tensor], keep: bool = False
) -> list[Tensor]:
    """Return each leaf's flat gradient; it is zero for a constant output and for unused leaves."""
    pieces: tuple[Tensor | None, ...] = (None,) * len(leaves)
    if output.requires_grad:
        pieces = torch.autograd.grad(output, leaves, weights, retain_graph=keep, allow_unused=True)
    return [
        leaf.new_zeros(leaf.numel())
        if piece is None
        else (piece.to_dense() if piece.is_sparse else piece).flatten()
        for leaf, piece in zip(leaves, pieces, strict=True)
    ]
