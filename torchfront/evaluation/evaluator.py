"""Whole-data values and Jacobians: counted, within the budget, shared out over the ranks."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, from_host, to_host
from ..base.box import Box
from ..base.budget import Budget
from ..base.constraints import Constraints
from ..base.precision import precise
from ..base.ranks import Ranks
from ..loading.batch import Batch
from ..loading.data import Data
from ..models.backends import Batched, Loop, Measures
from ..models.function import Function
from ..sets.member import Member
from ..sets.population import Population
from .backend_choice import agree

Measure = Callable[[Tensor, Batch], Tensor]

# A slope counts as infinite if it still grows by this factor over the last half of the way.
_STILL_GROWING = 1.01


class Evaluator:
    def __init__(
        self,
        function: Function,
        data: Data,
        backend: Measures,
        box: Box,
        ranks: Ranks,
        budget: Budget,
    ) -> None:
        self._function, self._data, self._box = function, data, box
        self._backend, self._ranks, self._budget = backend, ranks, budget

    @property
    def constraints(self) -> Constraints:
        return self._function.outputs.constraints

    @property
    def signs(self) -> Floats:
        return self._function.outputs.signs

    @property
    def names(self) -> tuple[str, ...]:
        return self._function.names

    def outputs(self, points: Tensor) -> Floats:
        """Return the objectives and constraints' elements ``[N, m + c]``; NaN past the budget."""
        values = np.full((len(points), len(self.names) + len(self.constraints)), np.nan)
        if parts := self._afford(self._backend.values, points, None):
            found = to_host(torch.cat(parts))
            values[: len(found)] = found
        return values

    def jacobians(
        self, points: Tensor, keep_infinite: bool, columns: Indices | None = None
    ) -> Tensor:
        """Return ``[K, m, n]`` for the first K points, as many as the budget allows.

        A slope may be infinite on a bound, as that of ``sqrt`` is; the Jacobian is then taken
        just inside. ``keep_infinite`` repairs only the NaN that ``0 * inf`` spreads from there.
        The rows are these ``columns`` of the outputs, or else the objectives.
        """
        columns = self._function.outputs.objectives if columns is None else columns
        parts = self._afford(self._backend.jacobians, points, columns)
        if not parts:
            return points.new_empty(
                0, len(self.names if columns is None else columns), len(self._box.lower)
            )
        return self._off_infinite_slopes(points, torch.cat(parts), keep_infinite, columns)

    def linearised(self, points: Tensor, keep_infinite: bool) -> tuple[Floats, Tensor]:
        """Return the objectives' values and Jacobians, from one forward pass at each point.

        They are those of the first points, as many as the budget allows.
        """
        columns = self._function.outputs.objectives
        if not (parts := self._afford(self._backend.linearised, points, columns, cost=2)):
            return np.empty((0, len(self.names))), points.new_empty(
                0, len(self.names), points.shape[1]
            )
        both = torch.cat(parts)
        jacobians = both[..., 1:].to(points.dtype)
        return to_host(both[..., 0]), self._off_infinite_slopes(
            points, jacobians, keep_infinite, columns
        )

    def _off_infinite_slopes(
        self, points: Tensor, jacobians: Tensor, keep_infinite: bool, columns: Indices | None
    ) -> Tensor:
        rows, inside = self._box.off_infinite_slopes(points[: len(jacobians)], jacobians.flatten(1))
        if len(rows):
            retaken = self._shared(self._backend.jacobians, inside, columns)
            if keep_infinite:
                farther = self._shared(self._backend.jacobians, 2 * inside - points[rows], columns)
                growing = retaken.abs() > _STILL_GROWING * farther.abs()
                infinite = ~jacobians[rows].isfinite() & growing
                retaken = torch.where(infinite, retaken * torch.inf, retaken)
            jacobians[rows] = retaken
            self._budget.spend(len(rows) * (1 + keep_infinite))
        return jacobians

    @property
    def needs_confirming(self) -> bool:
        """Whether values come from batches of points, whose rows the objectives may have mixed."""
        return isinstance(self._backend, Batched) and self._backend.trusted

    def confirms(self, points: Tensor, outputs: Floats, ranges: Floats | None = None) -> bool:
        """Check outputs that came from a batch of points. If they are wrong, batches end.

        Within a run the objectives have ``ranges``, and the points were taken to be feasible.
        """
        backend = self._backend
        assert isinstance(backend, Batched)
        if len(points) == 0:
            return True
        alone = self._in_chunks(backend.single.values, points)
        sizes, m = np.zeros(outputs.shape[1]), len(self.names)
        feasible = ranges is None or not self.constraints.violation(to_host(alone[:, m:])).any()
        sizes[:m] = 0 if ranges is None else ranges
        same = feasible and agree(from_host(outputs, alone), alone, from_host(sizes, alone))
        backend.trusted = not self._ranks.any(not same)
        return backend.trusted

    def score(self, members: Sequence[Member], counted: bool = True) -> Population:
        """Measure members on their own buffers, shared among the ranks, whatever the budget."""
        if not members:
            return self.tabulate(members, self.measure(members))
        device = members[0].point.device
        parts = self._ranks.share(lambda rows: self.measure(members[rows]), len(members), device)
        self._budget.spend(counted * len(members))
        return self.tabulate(members, np.concatenate(parts))

    def tabulate(self, members: Sequence[Member], outputs: Floats) -> Population:
        values, elements = np.split(outputs, [len(self.names)], axis=1)
        return Population.of(members, values, elements, self.constraints.violation(elements))

    def measure(self, members: Sequence[Member]) -> Floats:
        """Return the outputs of members on their own buffers, on this rank, uncounted."""
        if not members:
            return np.empty((0, len(self.names) + len(self.constraints)))
        if self._function.written or len(members) == 1 or any(own for _, own in members):
            return to_host(self.one_by_one(members, Loop(self._function)))
        points = torch.stack([point for point, _ in members])
        backend = self._backend.single if isinstance(self._backend, Batched) else self._backend
        return to_host(self._in_chunks(backend.values, points))

    def one_by_one(self, members: Sequence[Member], backend: Measures) -> Tensor:
        def one(member: Member, batch: Batch) -> Tensor:
            self._function.bind_buffers(member.buffers)
            return backend.values(member.point[None], batch)

        return self._average(lambda batch: [one(member, batch) for member in members])

    def _in_chunks(
        self, measure: Measure, points: Tensor, columns: Indices | None = None
    ) -> Tensor:
        chunks = points.split(self._backend.chunk)
        return self._average(lambda batch: [measure(chunk, batch) for chunk in chunks], columns)

    def _average(
        self, measure: Callable[[Batch], list[Tensor]], columns: Indices | None = None
    ) -> Tensor:
        """Average ``[N, m, ...]``, each objective over the batches that define it."""
        total, rows, defined = None, np.zeros(1), self._data.defined
        defined = defined if defined is None or columns is None else defined[:, columns]
        with self._function.open(columns=columns, role=self._data.role):
            for i, batch in enumerate(self._data.batches()):
                parts = measure(batch)
                part = parts[0] if len(parts) == 1 else torch.cat(parts)
                if not self._data.in_batches:
                    return part
                weighted = batch.rows * precise(part)
                if defined is not None:
                    weighted[:, np.flatnonzero(~defined[i]).tolist()] = 0
                total = weighted if total is None else total.add_(weighted)
                rows = rows + batch.rows * (1 if defined is None else defined[i])
        assert total is not None
        counts = from_host(rows, total).view(-1, *[1] * (total.ndim - 2))
        return (total / counts).to(part.dtype).to(part.device)

    def _afford(
        self, measure: Measure, points: Tensor, columns: Indices | None, cost: int = 1
    ) -> list[Tensor]:
        parts, budget = [], self._budget
        for chunk in points.split(self._backend.chunk * self._ranks.size):
            chunk = chunk[: int(max(0, min(len(chunk), budget.left / cost)))]
            if len(chunk) == 0 or budget.exhausted:
                break
            parts.append(self._shared(measure, chunk, columns))
            budget.spend(cost * len(chunk))
        return parts

    def _shared(self, measure: Measure, points: Tensor, columns: Indices | None) -> Tensor:
        def work(rows: slice) -> Tensor:
            return self._in_chunks(measure, points[rows], columns)

        parts = self._ranks.share(work, len(points), points.device)
        return parts[0] if len(parts) == 1 else torch.cat(parts)
