"""Two shortcuts beside the loop for many points: vmap, and the objectives' own batches.

All are called inside ``Function.open``.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from ..base.arrays import Floats, from_host, to_host
from ..base.signals import signals_held
from ..loading.batch import Batch
from ..objectives import Output, as_vector
from .function import FACTORISATION_ERRORS, Function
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
    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        """Return the values, and ``[N, n]`` weighted sums of gradients from one backward pass."""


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
            rows += pull_back(column, torch.ones_like(column), [leaf], keep=j < len(columns))
        jacobians = torch.stack([row.view_as(points) for row in rows], dim=1)
        return as_vector(output).detach(), self._function.hooked(jacobians)

    def gradients(self, points: Tensor, batch: Batch, weigh: Weigh) -> tuple[Floats, Tensor]:
        leaf = points.clone().requires_grad_()
        output = as_vector(self._forward(leaf, batch))
        values = to_host(output)
        weights = from_host(weigh(values, slice(0, len(points))), output)
        (gradients,) = pull_back(output, weights, [leaf])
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
