"""Whole-data values and Jacobians: counted, within the budget, shared out over the ranks."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, from_host, to_host
from ..base.box import Box
from ..base.budget import Budget
from ..base.precision import precise
from ..base.ranks import Ranks
from ..loading.data import Data
from ..loading.loaders import Batch
from ..models.backends import Backend, Loop, Vectorized, Weigh
from ..models.function import Function
from ..sets.member import Archive, Member
from .backend_choice import Choice, choose_backend

Measure = Callable[[Tensor, Batch], Tensor]


class Evaluator:
    def __init__(
        self, function: Function, data: Data, box: Box, ranks: Ranks, choice: Choice
    ) -> None:
        self.function, self.data, self.box, self.ranks = function, data, box, ranks
        self.backend, self.work = choice
        self.vectorized = isinstance(self.backend, Vectorized)
        self.budget = Budget()

    def on(self, validation: Data, point: Tensor) -> "Evaluator":
        """Return an evaluator of values on other data, tried once at ``point``."""
        setting, batch = "auto" if self.vectorized else "loop", validation.first()
        choice = choose_backend(self.function, point, batch, setting, values_only=True)
        return Evaluator(self.function, validation, self.box, self.ranks, choice)

    def reading(self, data: Data) -> "Evaluator":
        """Return an evaluator on other rows of the same form."""
        return Evaluator(self.function, data, self.box, self.ranks, Choice(self.backend, self.work))

    @property
    def exhausted(self) -> bool:
        """Whether the budget allows no further evaluation. All ranks get the same answer."""
        if self.budget.left < 1:
            return True
        return math.isfinite(self.budget.deadline) and self.ranks.any(self.budget.late)

    def values(self, points: Tensor) -> Floats:
        """Return ``[N, m]``. Rows beyond the budget are NaN, which every caller rejects."""
        values = np.full((len(points), len(self.function.names)), np.nan)
        if parts := self._afford(self.backend.values, points):
            found = to_host(torch.cat(parts))
            values[: len(found)] = found
        return values

    def jacobians(self, points: Tensor, keep_infinite: bool) -> Tensor:
        """Return ``[K, m, n]`` for the first K points, as many as the budget allows.

        A slope may be infinite on a bound, as that of ``sqrt`` is; the Jacobian is then taken
        just inside. ``keep_infinite`` repairs only the NaN that ``0 * inf`` spreads from there.
        """
        parts = self._afford(self.backend.jacobians, points)
        if not parts:
            return points.new_empty(0, len(self.function.names), points.shape[1])
        jacobians = torch.cat(parts)
        rows, inside = self._retakes(points[: len(jacobians)], jacobians.flatten(1))
        if len(rows):
            retaken = self._shared(self.backend.jacobians, inside)
            if keep_infinite:
                # An infinite slope is one that still grows on the way to the bound.
                farther = self._shared(self.backend.jacobians, 2 * inside - points[rows])
                growing = ~jacobians[rows].isfinite() & (retaken.abs() > 1.01 * farther.abs())
                retaken = torch.where(growing, retaken * torch.inf, retaken)
            jacobians[rows] = retaken
            self.budget.used += len(rows) * (1 + keep_infinite)
        return jacobians

    def gradients(
        self, points: Tensor, batch: Batch, weigh: Weigh
    ) -> tuple[Floats, Tensor, Floats]:
        """Return values, weighted gradients, and each point's cost for the caller to count.

        This runs on one rank, inside ``function.open``.
        """
        weights = np.empty((len(points), len(self.function.names)))

        def noted(values: Floats, rows: slice) -> Floats:
            weights[rows] = weigh(values, rows)
            return weights[rows]

        values, gradients = self.backend.gradients(points, batch, noted)
        costs = np.full(len(points), 2.0)
        rows, inside = self._retakes(points, gradients)
        if len(rows):
            gradients[rows] = self.backend.gradients(inside, batch, lambda _, i: weights[rows][i])[
                1
            ]
            costs[rows] += 1
        return values, gradients, costs

    def score(self, members: Sequence[Member]) -> Archive:
        """Measure members on their own buffers: counted and shared, whatever the budget."""
        if not members:
            return Archive((), np.empty((0, len(self.function.names))))
        device = self.box.lower.device
        parts = self.ranks.share(lambda rows: self.measure(members[rows]), len(members), device)
        self.budget.used += len(members)
        return Archive(tuple(members), np.concatenate(parts))

    def measure(self, members: Sequence[Member]) -> Floats:
        """Return the values of members on their own buffers, on this rank, uncounted."""
        return to_host(self.member_values(members, Loop(self.function)))

    def member_values(self, members: Sequence[Member], backend: Backend) -> Tensor:
        def one(member: Member, batch: Batch) -> Tensor:
            self.function.bind_buffers(member.buffers)
            return backend.values(member.point[None], batch)

        return self._average(lambda batch: [one(member, batch) for member in members])

    def mean(self, measure: Measure, points: Tensor) -> Tensor:
        """Average ``measure`` over the fixed batches by their sizes, on this rank, uncounted."""
        chunks = points.split(self.backend.chunk)
        return self._average(lambda batch: [measure(chunk, batch) for chunk in chunks])

    def _average(self, measure: Callable[[Batch], list[Tensor]]) -> Tensor:
        """Average ``[N, m, ...]``, each objective over the batches that define it."""
        total, rows, defined = None, np.zeros(len(self.function.names)), self.data.defined
        with self.function.open():
            for i, batch in enumerate(self.data.batches()):
                parts = measure(batch)
                part = parts[0] if len(parts) == 1 else torch.cat(parts)
                if not self.data.in_batches:
                    return part
                weighted = batch.rows * precise(part)
                if defined is not None:
                    weighted[:, np.flatnonzero(~defined[i]).tolist()] = 0
                total = weighted if total is None else total.add_(weighted)
                rows += batch.rows * (1 if defined is None else defined[i])
        assert total is not None
        counts = from_host(rows, total).view(-1, *[1] * (total.ndim - 2))
        return (total / counts).to(part.dtype).to(part.device)

    def _afford(self, measure: Measure, points: Tensor) -> list[Tensor]:
        parts = []
        for chunk in points.split(self.backend.chunk * self.ranks.size):
            if len(chunk) == 0 or self.exhausted:
                break
            chunk = chunk[: int(min(len(chunk), self.budget.left))]
            parts.append(self._shared(measure, chunk))
            self.budget.used += len(chunk)
        return parts

    def _shared(self, measure: Measure, points: Tensor) -> Tensor:
        def work(rows: slice) -> Tensor:
            return self.mean(measure, points[rows])

        parts = self.ranks.share(work, len(points), points.device)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _retakes(self, points: Tensor, slopes: Tensor) -> tuple[Indices, Tensor]:
        """Find the points on a bound whose slopes are not finite, and move them inside."""
        if self.box.is_open or math.isfinite(slopes.sum()):
            return np.empty(0, dtype=np.int64), points
        inside = self.box.inset(points)
        again = ~slopes.sum(1).isfinite() & (inside != points).any(1)
        return np.flatnonzero(again.cpu().numpy()), inside[again]
