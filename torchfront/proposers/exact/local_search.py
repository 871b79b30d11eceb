"""Local search: short L-BFGS descents on scalarizations, all of a step's in one batch."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from ...base.kinds import Kind
from ...evaluation.problem import CountedProblem
from ...optim.local import LocalSolver, Subproblems, WarmStart
from ...optim.scalarization import Scalarization
from ...optim.scan import SCAN_COST, scan
from ...sets.population import Population
from .. import targets
from ..proposer import Context, Proposer
from .mutation import draw_anew, mutants, position_variables

# Descents of more elements than this in all gain nothing from sharing their calls.
_BATCHED_WORK = 2**19
# How many descents a step begins with, and has at most. Under vmap a dozen cost little more than
# two, and a cheap function allows more. Memory sets the limit.
_FEWEST, _FIRST_UNDER_VMAP, _FIRST_CHEAP, _MOST = 2, 12, 32, 64
# The share of scans that first move along the front, so that they also fill it.
_MOVED_SCANS = 0.8
# The share of end searches that go to corners. Those set a front's ranges, and among many
# objectives few searches would get there by chance.
_CORNERS = 0.5


class LocalSearch(Proposer):
    """Its kinds differ in where a descent starts and what it heads for."""

    kinds = (Kind.ENDS, Kind.GAPS, Kind.MUTATION, Kind.SCAN)

    def __init__(
        self,
        problem: CountedProblem,
        solver: LocalSolver,
        shares: Mapping[Kind, float],
        state: WarmStart | None,
    ) -> None:
        self._problem, self._solver, self.state = problem, solver, state
        own = np.array([shares.get(kind, 0.0) for kind in self.kinds])
        self._shares = own / own.sum() if own.any() else np.eye(len(own))[0]
        choice, self._fewest = problem.choice, max(_FEWEST, problem.ranks.size)
        self._most = max(self._fewest, min(_MOST, _BATCHED_WORK // choice.work))
        first = _FIRST_UNDER_VMAP if choice.vectorized else 0
        first = _FIRST_CHEAP if choice.cheap and not problem.budget.scarce else first
        self._first = max(self._fewest, min(first, self._most))

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most work that it can use in one step."""
        shortest, longest = (self._cost(x) for x in (self._solver.shortest, self._solver.longest))
        return self._first * shortest, self._most * longest

    def size(self, work: float) -> tuple[int, float]:
        """Return the number of descents and each one's evaluations.

        They grow longer first, and then more, by whole multiples of the ranks.
        """
        solver, ranks = self._solver, self._problem.ranks.size
        allowance = min(solver.shortest * max(work / self.limits[0], 1), solver.longest)
        count = min(max(self._first, round(work / self._cost(allowance))), self._most)
        count = int(min(count, self._problem.budget.left / allowance))
        return max(self._fewest, count // ranks * ranks), allowance

    def draw(self, count: int, allowance: float, rng: np.random.Generator) -> dict[Kind, int]:
        """Return how many descents are of each kind, as near to its share as can be."""
        edges = self._frequencies(allowance).cumsum()
        marks = (rng.random() + np.arange(count)) / count * edges[-1]
        counts = np.bincount(edges.searchsorted(marks), minlength=len(edges)).tolist()
        drawn = dict(zip(self.kinds, counts, strict=True))
        # A scan cannot be cut short, so those that the budget does not cover become mutations.
        spare = max(self._problem.budget.left - count * allowance, 0)
        scans = int(min(drawn[Kind.SCAN], spare / SCAN_COST))
        drawn[Kind.MUTATION] += drawn[Kind.SCAN] - scans
        return drawn | {Kind.SCAN: scans}

    def __call__(self, context: Context) -> Iterator[Population]:
        if not context.allotment.work or self._problem.budget.exhausted:
            return
        (count, allowance), front = self.size(context.allotment.work), context.inside(context.front)
        drawn = self.draw(count, allowance, context.rng)
        parts = [self._of_kind(kind, drawn[kind], front, context) for kind in drawn if drawn[kind]]
        starts, values, merits = zip(*parts, strict=True)
        joined = torch.cat(starts), np.concatenate(values), Scalarization.join(list(merits))
        seed = int(context.rng.integers(2**31))
        if solutions := self._solver.solve(Subproblems(*joined), allowance, self.state, seed):
            self.state = solutions.warm_start
            yield solutions.found

    def _frequencies(self, allowance: float) -> np.ndarray:
        """Return the descents of each kind per evaluation."""
        return self._shares / (allowance + SCAN_COST * (np.array(self.kinds) == Kind.SCAN))

    def _cost(self, allowance: float) -> float:
        return float(1 / self._frequencies(allowance).sum())

    def _of_kind(self, kind: Kind, count: int, front: Population, context: Context) -> Subproblems:
        if kind is Kind.ENDS:
            return self._ends(count, front, context)
        if kind is Kind.GAPS:
            merit = targets.gaps(count, front.values, context.normalization, context.rng)
            best = merit.best_of(front.values)
            return Subproblems(front.points(best), front.values[best], merit)
        merit = targets.in_place(count, context.normalization.scale)
        if kind is Kind.MUTATION:
            return Subproblems(
                mutants(count, front, self._problem.box, context), merit.target, merit
            )
        return Subproblems(self._scanned(count, front, context), merit.target, merit)

    def _ends(self, count: int, front: Population, context: Context) -> Subproblems:
        problem, normalization, rng = self._problem, context.normalization, context.rng
        m, free = len(normalization.scale), np.arange(0)
        if m > 3 and problem.is_bounded_function and not normalization.given:
            free = rng.choice(m, min(m, int(count * _CORNERS)), replace=False)
        merit = targets.ends(count - len(free), int(rng.integers(m)), normalization, rng)
        best = np.concatenate([merit.best_of(front.values), front.values.argmax(0)[free]])
        merit = Scalarization.join([merit, targets.corners(free, normalization.scale)])
        return Subproblems(front.points(best), front.values[best], merit)

    def _scanned(self, count: int, front: Population, context: Context) -> Tensor:
        """Scan all variables but those that place a member on the front."""
        box, rng = self._problem.box, context.rng
        positions = np.tile(position_variables(front, box, context), (count, 1))
        points = front.points(rng.integers(len(front), size=count))
        points = draw_anew(points, positions & (rng.random((count, 1)) < _MOVED_SCANS), box, rng)
        weights, seed = 1 / context.normalization.scale, int(rng.integers(2**31))
        return scan(self._problem, points, positions, weights, seed)
