"""Two shortcuts beside the loop for many points: vmap, and the objectives' own batches.

All are called inside ``Function.open``.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from ..base.arrays import Floats, from_host, to_host
from ..base.attempts import attempt_or
from ..base.signals import signals_held
from ..loading.batch import Batch
from ..objectives import Output, as_vector
from .function import Function
from .loop import Weigh, pull_back, with_values

T = TypeVar("T")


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
    def differentiated(self, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the values and the Jacobians."""

    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        """Return the values, and ``[N, n]`` weighted sums of gradients from one backward pass."""


class Vectorized:
    """All points in one forward pass under vmap, and plain autograd through it."""

    def __init__(self, function: Function, chunk: int, fallback: Backend | None) -> None:
        """A call that fails is left to the ``fallback``, which only a probe does without."""
        self._function, self.chunk, self.fallback = function, chunk, fallback

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        def together() -> Tensor:
            with torch.no_grad():
                return as_vector(self._forward(points.clone(), batch))

        return self._either(together, lambda other: other.values(points, batch))

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        return self.differentiated(points, batch)[1]

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        return with_values(*self.differentiated(points, batch))

    def differentiated(self, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        def together() -> tuple[Tensor, Tensor]:
            leaf = points.clone().requires_grad_()
            output = self._forward(leaf, batch)
            columns = output.unbind(1) if isinstance(output, Tensor) else output
            rows = []
            for j, column in enumerate(columns, start=1):
                rows += pull_back(column, torch.ones_like(column), [leaf], keep=j < len(columns))
            jacobians = torch.stack([row.view_as(points) for row in rows], dim=1)
            return as_vector(output).detach(), self._function.hooked(jacobians)

        return self._either(together, lambda other: other.differentiated(points, batch))

    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        def together() -> tuple[Floats, Tensor]:
            leaf = points.clone().requires_grad_()
            output = as_vector(self._forward(leaf, batch))
            values = to_host(output)
            weights = from_host(weigh(values, slice(0, len(points))), output)
            (gradients,) = pull_back(output, weights, [leaf])
            return values, self._function.hooked(gradients.contiguous().view_as(points))

        return self._either(together, lambda other: other.gradients(points, batch, weigh))

    def _either(self, together: Callable[[], T], apart: Callable[[Backend], T]) -> T:
        return attempt_or(together, partial(apart, self.fallback)) if self.fallback else together()

    def _forward(self, points: Tensor, batch: Batch) -> Output:
        def one(point: Tensor) -> Output:
            return self._function(self._function.split(point), batch)

        with signals_held():
            return torch.vmap(one, randomness="same")(points)


class Batched(Vectorized):
    """All points in one call of objectives that take ``[N, n]``.

    A probe cannot show that they keep the rows apart everywhere. So the fallback measures each new
    member again, and takes over if they differ.
    """

    trusted = True

    def _either(self, together: Callable[[], T], apart: Callable[[Backend], T]) -> T:
        if self.fallback and not self.trusted:
            return apart(self.fallback)
        return super()._either(together, apart)

    def _forward(self, points: Tensor, batch: Batch) -> Output:
        return self._function.on_rows(points, batch)
