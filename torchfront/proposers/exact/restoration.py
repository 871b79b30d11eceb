"""Feasibility restoration: the iteration of an exact run that knows no feasible point yet."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, Indices
from ...evaluation.problem import CountedProblem
from ...evaluation.projection import Projection
from ...method.candidates import Candidates
from ...optim.constrained import ConstrainedSolver
from ...optim.scalarization import Scalarization
from ...optim.scan import SCAN_COST, scan
from ...sets.member import members_at
from ...sets.population import Population
from ..search import Iteration
from .mutation import draw_anew

# Far from the feasible set, Gauss-Newton steps are often cut short.
_ROUNDS = 20
# The evaluations of a descent, and the number of starts where a call takes many points or one.
_ALLOWANCE, _MANY, _FEW = 120, 16, 4
# The objectives only break ties here.
_OBJECTIVES_WEIGHT = 1e-6


class Restoration:
    """``Additions`` that project the closest point, and else descend the misses from many."""

    elitist = True

    def __init__(self, problem: CountedProblem, iteration: Iteration) -> None:
        self._problem, self._users, self._rng = problem, iteration.users, iteration.rng
        self._constraints, self._project = problem.constraints, Projection(problem)

    def proposals(self, candidates: Candidates) -> Iterator[Population]:
        problem = self._problem
        for call in self._users:  # The user may well know a feasible point.
            if members := call.proposal().members:
                points = torch.stack([point for point, _ in members])
                yield self._tabulated(*self._project(points, problem.outputs(points)))
        if not (self._users and candidates.front.feasible):
            yield self._tabulated(*self._attempt(candidates.front))

    def cap(self, members: Indices) -> Indices:
        return members

    def _attempt(self, closest: Population) -> tuple[Tensor, Floats]:
        problem, start = self._problem, closest.members[0].point[None]
        points, outputs = self._project(start, closest.outputs[:1], _ROUNDS)
        if problem.data.in_batches or not np.isnan(self._constraints.admit(outputs)).any():
            return points, outputs
        starts = self._starts(points, outputs)
        weights = 1 / np.where(closest.values != 0, np.abs(closest.values), 1)
        merit = Scalarization.weighted_sum(weights.repeat(len(starts), 0))
        seed, solver = int(self._rng.integers(2**31)), ConstrainedSolver(problem)
        if ended := solver.descend(starts, merit, _ALLOWANCE, seed, _OBJECTIVES_WEIGHT):
            return torch.cat([points, ended[0]]), np.vstack([outputs, ended[1]])
        return points, outputs

    def _tabulated(self, points: Tensor, outputs: Floats) -> Population:
        """Measure them again one by one, since a batch of points may have given wrong values."""
        members = members_at(points[np.isfinite(outputs).all(1)])
        return self._problem.tabulate(members, self._problem.measure(members))

    def _starts(self, point: Tensor, outputs: Floats) -> Tensor:
        """Return the point, and for a function also mutants and scans, which leave its basin."""
        problem, rng = self._problem, self._rng
        count = 1 if problem.function.layout else _MANY if problem.choice.vectorized else _FEW
        others = point.repeat(count - 1, 1)
        which = rng.random(others.shape) < rng.random((len(others), 1))
        others = draw_anew(others, which, problem.box, rng)
        if len(some := others[::3]) and SCAN_COST * len(some) < problem.budget.left / 2:
            pinned = rng.random(some.shape) < rng.random((len(some), 1)) / 2
            seed = int(rng.integers(2**31))
            others[::3] = scan(problem, some, pinned, self._weights_of_misses(outputs[0]), seed)
        return torch.cat([point, others])

    def _weights_of_misses(self, outputs: Floats) -> Floats:
        """Return weights on the outputs under which each missed element counts the same."""
        constraints, weights = self._constraints, np.zeros_like(outputs)
        elements = outputs[-len(constraints) :]
        excess = elements - elements.clip(*constraints.targets)
        missed = constraints.misses(elements) > 0
        np.divide(1, excess, out=weights[-len(constraints) :], where=missed)
        return weights
