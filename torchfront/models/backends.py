"""Three ways to evaluate many points on one batch: a loop, vmap, and the objectives' own batches.

All are called inside ``Function.open``.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, from_host, to_host
from ..base.signals import signals_held
from ..loading.batch import Batch
from ..objectives import Output, as_vector
from .function import FACTORISATION_ERRORS, Function

T = TypeVar("T")
Weigh = Callable[[Floats, slice], Floats]
"""Given the values of some rows of the points, return the weights of their objectives."""


class Measures(Protocol):
    chunk: int
    """How many points to take at once."""

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        """Return ``[N, m]``."""

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        """Return ``[N, m, n]``."""

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        """Return ``[N, m, 1 + n]``: each value, and then its gradient."""


class Backend(Measures, Protocol):
    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        """Return the values, and ``[N, n]`` weighted sums of gradients from one backward pass."""


class Loop:
    """One point after another. It serves any model, and is the faster one for a costly model."""

    chunk = 8

    def __init__(self, function: Function, tracked: bool = True, compiled: bool = True) -> None:
        """Without ``tracked``, the variables require no gradient, and only values can be had."""
        self._function, self._tracked = function, tracked
        self._call = partial(function.or_nan, function if compiled else function.uncompiled)

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        # The graph is built here too: forward may call autograd, and attention layers switch
        # to kernels with other rounding when nothing requires a gradient.
        outputs = (self._call(self.leaves(point), batch) for point in points.clone())
        return torch.stack([as_vector(output).detach() for output in outputs])

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        return self._differentiated(points, batch)[1]

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        return with_values(*self._differentiated(points, batch))

    def _differentiated(self, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        values, pieces = [], []
        for point in points.clone():
            leaves = self.leaves(point)
            outputs = self._call(leaves, batch)
            values.append(as_vector(outputs).detach())
            for j, output in enumerate(outputs, start=1):
                pieces += _pull_back(output, None, leaves, keep=j < len(outputs))
        jacobians = torch.cat(pieces).view(len(points), -1, points.shape[1])
        return torch.stack(values), self._function.hooked(jacobians)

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
        pieces = _pull_back(vector @ from_host(weights, vector), None, leaves)
        return values, self._function.hooked(torch.cat(pieces))

    def leaves(self, point: Tensor) -> list[Tensor]:
        return [
            piece.requires_grad_(self._tracked) for piece in self._function.split(point.detach())
        ]


class Vectorized:
    """All points in one forward pass under vmap, and plain autograd through it."""

    def __init__(self, function: Function, chunk: int) -> None:
        self._function, self.chunk = function, chunk

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        with torch.no_grad():
            return as_vector(self._forward(points.clone(), batch))

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        return self._differentiated(points, batch)[1]

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        return with_values(*self._differentiated(points, batch))

    def _differentiated(self, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        leaf = points.clone().requires_grad_()
        output = self._forward(leaf, batch)
        columns = output.unbind(1) if isinstance(output, Tensor) else output
        rows = []
        for j, column in enumerate(columns, start=1):
            rows += _pull_back(column, torch.ones_like(column), [leaf], keep=j < len(columns))
        jacobians = torch.stack([row.view_as(points) for row in rows], dim=1)
        return as_vector(output).detach(), self._function.hooked(jacobians)

    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        leaf = points.clone().requires_grad_()
        output = as_vector(self._forward(leaf, batch))
        values = to_host(output)
        weights = from_host(weigh(values, slice(0, len(points))), output)
        (gradients,) = _pull_back(output, weights, [leaf])
        return values, self._function.hooked(gradients.contiguous().view_as(points))

    def _forward(self, points: Tensor, batch: Batch) -> Output:
        def one(point: Tensor) -> Output:
            return self._function(self._function.split(point), batch)

        with signals_held(), suppress(*FACTORISATION_ERRORS):
            return torch.vmap(one, randomness="same")(points)
        # One point's failure must not reject the others.
        alone = partial(self._function.or_nan, self._function, batch=batch)
        return torch.stack([as_vector(alone(self._function.split(point))) for point in points])


class Batched(Vectorized):
    """All points in one call of objectives that take ``[N, n]``.

    A check cannot show that they keep the rows apart everywhere. So ``single`` measures each new
    member again, and takes over if they differ.
    """

    def __init__(self, function: Function, chunk: int, single: Backend) -> None:
        super().__init__(function, chunk)
        self.single, self.trusted = single, True

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        return self._either(super().values, self.single.values, points, batch)

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        return self._either(super().jacobians, self.single.jacobians, points, batch)

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        return self._either(super().linearised, self.single.linearised, points, batch)

    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        return self._either(super().gradients, self.single.gradients, points, batch, weigh)

    def _either(self, batched: Callable[..., T], single: Callable[..., T], *arguments: Any) -> T:
        if self.trusted:
            with suppress(_Refused):
                return batched(*arguments)
        return single(*arguments)

    def _forward(self, points: Tensor, batch: Batch) -> Output:
        try:
            return self._function.on_rows(points, batch)
        except Exception as error:  # If the fault is not the batch's, ``single`` meets it too.
            raise _Refused from error


class _Refused(Exception):
    pass


def with_values(values: Tensor, jacobians: Tensor) -> Tensor:
    """Join them as ``Measures.linearised`` does."""
    return torch.cat([values[..., None], jacobians], dim=2)


def _pull_back(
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
