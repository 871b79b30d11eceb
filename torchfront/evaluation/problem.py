"""The problem: a run's only way to the user's code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, from_host, to_host
from ..base.box import Box
from ..base.budget import Budget
from ..base.constraints import Constraints
from ..base.pace import Pace
from ..base.precision import precise
from ..base.ranks import Ranks
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.data import Data
from ..models.backends import Batched, Measures, Vectorized
from ..models.ensemble import Ensemble
from ..models.function import Function
from ..models.loop import Loop
from ..models.norms import Refit
from ..sets.member import Buffers, Member, members_at
from ..sets.population import Population
from .backend_choice import Choice, holds, lockstep_holds
from .gradients import Gradients
from .probe import Reading, probe
from .redraw import Redraw

Measure = Callable[[Tensor, Batch], Tensor]

# A slope counts as infinite if it still grows by this factor over the last half of the way.
_STILL_GROWING = 1.01


@dataclass(frozen=True)
class CountedProblem:
    """The objectives on one set of data, in a box: problem (1) of the paper, with its budget."""

    function: Function
    data: Data
    box: Box
    choice: Choice
    ranks: Ranks
    budget: Budget
    resample: Callable[[Any], Any] | None = None
    pace: Pace = field(default_factory=Pace)
    """Of measuring one member."""
    _warned: set[str] = field(default_factory=set)

    @classmethod
    def plain(cls, function: Function, data: Data, box: Box) -> "CountedProblem":
        """Return one that takes a point at a time, on this rank, and that no run counts."""
        alone = Ranks()
        return cls(function, data, box, Choice(function.loop), alone, Budget(alone))

    def alone(self, **changes: Any) -> "CountedProblem":
        """Return a copy for work on this rank alone, with a count of its own."""
        return replace(self, ranks=(alone := Ranks()), budget=Budget(alone), **changes)

    def on_plain_path(self) -> "CountedProblem":
        return replace(self, choice=self.choice._replace(backend=self.function.loop))

    @property
    def constraints(self) -> Constraints:
        return self.function.outputs.constraints

    @property
    def signs(self) -> Floats:
        return self.function.outputs.signs

    @property
    def names(self) -> tuple[str, ...]:
        return self.function.names

    @property
    def is_bounded_function(self) -> bool:
        """Whether it is a function of x in a closed box, all of which may be searched."""
        return self.function.layout is None and self.box.is_closed

    def has_warned(self, topic: str) -> bool:
        return topic in self._warned

    def warn_once(self, topic: str, message: str, category: type[Warning] = UserWarning) -> None:
        if topic not in self._warned and self.ranks.rank == 0:
            self._warned.add(topic)
            warn(message, category)

    # Points on all rows: counted, within the budget, and shared among the ranks.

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
        columns = self.function.outputs.objectives if columns is None else columns
        parts = self._afford(self._backend.jacobians, points, columns)
        if not parts:
            return points.new_empty(
                0, len(self.names if columns is None else columns), len(self.box.lower)
            )
        return self._off_infinite_slopes(points, torch.cat(parts), keep_infinite, columns)

    def linearised(self, points: Tensor, keep_infinite: bool) -> tuple[Floats, Tensor]:
        """Return the objectives' values and Jacobians, from one forward pass at each point.

        They are those of the first points, as many as the budget allows.
        """
        columns = self.function.outputs.objectives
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
        rows, inside = self.box.off_infinite_slopes(points[: len(jacobians)], jacobians.flatten(1))
        if len(rows):
            retaken = self._shared(self._backend.jacobians, inside, columns)
            if keep_infinite:
                farther = self._shared(self._backend.jacobians, 2 * inside - points[rows], columns)
                growing = retaken.abs() > _STILL_GROWING * farther.abs()
                infinite = ~jacobians[rows].isfinite() & growing
                retaken = torch.where(infinite, retaken * torch.inf, retaken)
            jacobians[rows] = retaken
            self.budget.spend(len(rows) * (1 + keep_infinite))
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
        assert isinstance(backend, Batched) and backend.fallback
        if len(points) == 0:
            return True
        alone = to_host(self._in_chunks(backend.fallback.values, points))
        sizes, m = np.zeros(outputs.shape[1]), len(self.names)
        feasible = ranges is None or not self.constraints.violation(alone[:, m:]).any()
        sizes[:m] = 0 if ranges is None else ranges
        share = torch.finfo(self.function.dtype).eps ** 0.6  # By which kernels may differ.
        paths = lambda: Reading(alone), [lambda: Reading(outputs)]
        same = feasible and probe(*paths, tolerance=share, slack=share * sizes)
        backend.trusted = not self.ranks.any(not same)
        return backend.trusted

    def backend_fails_near(self, members: Sequence[Member]) -> bool:
        """Probe again a backend that takes many points at once."""
        if not isinstance(backend := self._backend, Vectorized):
            return False

        def fails() -> bool:
            points, batch = [point for point, _ in members], self.data.first()
            verdict = holds(
                backend, self.function, points, batch, self.box, self.choice.values_only
            )
            return verdict.refuted  # Where it raises, its fallback takes over anyway.

        return self.ranks.lead(fails, self.box.lower.device)

    # Members, which may have buffers of their own. A pass over a sample counts by its share.

    def score(self, members: Sequence[Member], counted: bool = True) -> Population:
        """Measure members on their own buffers, shared among the ranks, whatever the budget."""
        if not members:
            return self.tabulate(members, self.measure(members))
        device = members[0].point.device
        parts = self.ranks.share(lambda rows: self.measure(members[rows]), len(members), device)
        self.budget.spend(counted * len(members) * self.data.share)
        return self.tabulate(members, np.concatenate(parts))

    def tabulate(self, members: Sequence[Member], outputs: Floats) -> Population:
        values, elements = np.split(outputs, [len(self.names)], axis=1)
        return Population.of(members, values, elements, self.constraints.violation(elements))

    def feasible_at(
        self, points: Tensor, values: Floats, theta: Floats | float = -np.inf
    ) -> Population:
        """Tabulate feasible points of known ``values``, but for those that are not finite."""
        unknown = np.full((len(values), len(self.constraints)), np.nan)
        return Population.of(members_at(points), values, unknown, theta=theta).finite()

    def measure(self, members: Sequence[Member]) -> Floats:
        """Return the members' outputs, on this rank, uncounted."""
        if not members:
            return np.empty((0, len(self.names) + len(self.constraints)))
        with self.pace.timing(len(members)):
            if self.function.written or len(members) == 1 or any(own for _, own in members):
                return to_host(self.one_by_one(members))
            points, backend = torch.stack([point for point, _ in members]), self._backend
            backend = (isinstance(backend, Batched) and backend.fallback) or backend
            return to_host(self._in_chunks(backend.values, points))

    def one_by_one(self, members: Sequence[Member], jacobians: bool = False) -> Tensor:
        """Return the members' outputs, or else the objectives' Jacobians, with no shortcut."""
        measure = self.function.loop.jacobians if jacobians else self.function.loop.values
        columns = self.function.outputs.objectives if jacobians else None

        def one(member: Member, batch: Batch) -> Tensor:
            self.function.bind_buffers(member.buffers)
            return measure(member.point[None], batch)

        return self._average(lambda batch: [one(member, batch) for member in members], columns)

    @cached_property
    def refit(self) -> Refit:
        """Called on a member, it fits the buffers to the weights."""
        return Refit(self.function, self.data.all_rows)

    # Single batches, on this rank. The caller counts them. See ``Function.open`` for ``how``.

    def values_on(self, batch: Batch, member: Member, **how: Any) -> Floats:
        return to_host(self.function.values_at(member, batch.copy(), **how))

    def jacobian_on(self, batches: Iterable[Batch], member: Member, **how: Any) -> Tensor:
        """Return the mean over the ``batches``, with 0 for any slope that is not finite."""
        each = [self.slopes_on(batch, member, **how)[1] for batch in batches]
        return torch.stack(each).nan_to_num_(0, 0, 0).sum(0) / len(each)

    def slopes_on(self, batch: Batch, member: Member, **how: Any) -> tuple[Floats, Tensor]:
        """Return the outputs and their Jacobian, whose slopes need not be finite."""
        with self.function.open(**how):
            self.function.bind_buffers(member.buffers)
            values, jacobians = self.function.loop.differentiated(member.point[None], batch.copy())
        return to_host(values[0]), jacobians[0]

    def gradients(self, with_constraints: bool = False) -> Gradients:
        """Return what takes the gradients of weighted sums of the outputs, at many points."""
        assert isinstance(backend := self._backend, Loop | Vectorized)
        return Gradients(self.function, backend, self.box, with_constraints)

    def trains_together(self, members: Sequence[Member], vectorized: bool) -> bool:
        """Whether runs from these members may share their backward passes, or also their calls."""
        batch = self.data.first_of_training()
        return bool(lockstep_holds(self.function, members, batch, self.box, vectorized))

    @contextmanager
    def lent(self, weights: Sequence[Tensor], seed: int) -> Iterator[Any]:
        """Meanwhile, give the user's model with these ``weights``, or else x."""
        with self.function.open(seed, training=True):
            yield self.function.lend(weights)

    @contextmanager
    def training(
        self,
        weights: Sequence[Tensor],
        buffers: Sequence[Buffers],
        seed: int,
        vectorized: bool,
        moving: Sequence[int],
    ) -> Iterator[Ensemble]:
        """Meanwhile, give the gradients of several members in the user's training mode."""
        with self.function.open(seed, training=True):
            yield Ensemble(self.function, weights, buffers, vectorized, moving)

    # What to train on: new points with ``resample=``, and else all rows of the data.

    @cached_property
    def redraw(self) -> Redraw | None:
        return self.resample and Redraw(self.resample, self.function, self.data.all_rows)

    def training_data(self, member: Member) -> Data:
        return self.redraw(member) if self.redraw else self.data.all_rows

    def full_batch(self, points: Tensor) -> Batch:
        """Return all rows, for descents that start together from ``points``."""
        return self.redraw(Member(points[0], {})).tensors if self.redraw else self.data.first()

    @property
    def _backend(self) -> Measures:
        return self.choice.backend

    def _in_chunks(
        self, measure: Measure, points: Tensor, columns: Indices | None = None
    ) -> Tensor:
        chunks = points.split(self._backend.chunk)
        return self._average(lambda batch: [measure(chunk, batch) for chunk in chunks], columns)

    def _average(
        self, measure: Callable[[Batch], list[Tensor]], columns: Indices | None = None
    ) -> Tensor:
        """Average ``[N, m, ...]``, each objective over the batches that define it."""
        total, rows, defined = None, np.zeros(1), self.data.defined
        defined = defined if defined is None or columns is None else defined[:, columns]
        with self.function.open(columns=columns, role=self.data.role):
            for i, batch in enumerate(self.data.batches()):
                parts = measure(batch)
                part = parts[0] if len(parts) == 1 else torch.cat(parts)
                if not self.data.in_batches:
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
        parts, budget = [], self.budget
        for chunk in points.split(self._backend.chunk * self.ranks.size):
            chunk = chunk[: int(max(0, min(len(chunk), budget.left / cost)))]
            if len(chunk) == 0 or budget.exhausted:
                break
            parts.append(self._shared(measure, chunk, columns))
            budget.spend(cost * len(chunk))
        return parts

    def _shared(self, measure: Measure, points: Tensor, columns: Indices | None) -> Tensor:
        def work(rows: slice) -> Tensor:
            return self._in_chunks(measure, points[rows], columns)

        parts = self.ranks.share(work, len(points), points.device)
        return parts[0] if len(parts) == 1 else torch.cat(parts)
