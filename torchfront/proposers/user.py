"""A proposer of the user's: ``fn(front, problem, rng)``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import from_host
from ..base.randomness import seeded
from ..base.types import Points, ProposerFunction
from ..evaluation.problem import CountedProblem
from ..front import Front
from ..sets.member import Member, members_at
from ..sets.population import Population
from .proposal import Proposal, read_points, read_proposal
from .proposer import Context, Proposer, Score


class _BudgetSpent(BaseException):
    """It ends a user's call, also one that catches every ``Exception``."""


class ProblemView:
    """The objectives on the training data, in the user's own signs, as a proposer may ask for them.

    Each point counts as one evaluation. A call that the budget cannot pay ends the proposer's turn.
    """

    def __init__(self, problem: CountedProblem, front: Population, seed: int) -> None:
        self._problem, self._front, self._seed = problem, front, seed

    def values(self, points: Points) -> Tensor:
        """Return the objectives ``[N, m]`` at ``points [N, n]``."""
        problem, members = self._problem, self._paid(points, "problem.values")
        values = problem.signs * problem.measure(members)[:, : len(problem.names)]
        return from_host(values, problem.box.lower.new_empty(0, dtype=problem.function.dtype))

    def jacobians(self, points: Points) -> Tensor:
        """Return their gradients ``[N, m, n]``."""
        problem, members = self._problem, self._paid(points, "problem.jacobians")
        if not members:
            return problem.box.lower.new_empty(0, len(problem.names), len(problem.box.lower))
        jacobians = problem.one_by_one(members, jacobians=True)
        return jacobians * from_host(problem.signs[:, None], jacobians)

    def _paid(self, points: Points, label: str) -> list[Member]:
        problem = self._problem
        rows = read_points(points, problem.box.lower, f"{label} takes points")
        if len(rows) > problem.budget.left or problem.budget.late():
            raise _BudgetSpent
        problem.budget.spend(len(rows))
        members = _with_buffers(members_at(rows), self._front, problem)
        known = set(map(id, self._front.members))
        return [x if id(x) in known else problem.refit(x, self._seed) for x in members]


class UsersCall:
    """One step's call of one function."""

    def __init__(
        self,
        function: ProposerFunction,
        problem: CountedProblem,
        front: Population,
        export: Callable[[Population], Front],
        key: tuple[int, ...],
        own_buffers: bool,
    ) -> None:
        """The ``key`` seeds all its draws. Members may have ``own_buffers`` in a stochastic run."""
        self._function, self._problem, self._front, self._export = function, problem, front, export
        self._key, self._own_buffers = key, own_buffers
        self._proposal: Proposal | None = None

    def proposal(self) -> Proposal:
        """Call the function, unless this step has done so already or the budget is spent."""
        if self._proposal is None:
            problem, self._proposal = self._problem, Proposal([], False)
            if not problem.budget.exhausted:
                # Every rank calls it, so that all keep the same state, but they may draw otherwise.
                self._proposal, used = problem.ranks.gather(self._call, problem.box.lower.device)[0]
                problem.budget.spend(used)
        return self._proposal

    def _call(self) -> tuple[Proposal, float]:
        own, whole = self._problem.alone(), self._problem.budget
        own.budget.renew(0.0, whole.left, whole.deadline)
        rng = np.random.default_rng(self._key)
        seed, front = int(rng.integers(1, 2**31)), self._export(self._front)
        try:
            with seeded(seed, []), torch.enable_grad():
                answer = self._function(front, ProblemView(own, self._front, seed), rng)
        except _BudgetSpent:
            return Proposal([], False), own.budget.used
        label = f"the proposer {name_of(self._function)}"
        members, refit = read_proposal(answer, own, self._front, self._own_buffers, label)
        members = _with_buffers(members, self._front, own) if refit else members
        return Proposal(members if self._problem.ranks.rank == 0 else [], refit), own.budget.used


class UsersProposer(Proposer):
    def __init__(self, call: UsersCall, score: Score) -> None:
        self._call, self._score = call, score

    def __call__(self, context: Context) -> Iterator[Population]:
        members, refit = self._call.proposal()
        if members:
            yield self._score(members, context.front, refit)


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)  # As of a functools.partial.
    return str(getattr(function, "__name__", type(function).__name__))


def _with_buffers(
    members: list[Member], front: Population, problem: CountedProblem
) -> list[Member]:
    """Give each point the buffers of the nearest member. One at a member becomes that member."""
    if not (problem.function.written or any(own for _, own in front.members)):
        return members
    given = []
    for point, _ in members:
        distances = torch.stack([(point - other).norm() for other, _ in front.members])
        nearest = front.members[int(distances.argmin())]
        given.append(nearest if point.equal(nearest.point) else Member(point, nearest.buffers))
    return given
