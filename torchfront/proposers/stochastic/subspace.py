"""The paper's iterations for a stochastic run: on a sample, in the subspace of some members."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...base.kinds import Kind
from ...base.settings import Settings
from ...evaluation.problem import CountedProblem
from ...evaluation.subspace import DIMENSIONS, NoBackwardError, Subspace
from ...method.algorithm import iterate
from ...method.candidates import Candidates
from ...method.descent import Counts, Descent, Guidance
from ...method.history import History
from ...optim.costs import Cost
from ...sets.cap import thin
from ...sets.dominance import crowding
from ...sets.member import Member, members_at
from ...sets.normalization import Normalization
from ...sets.population import Population
from ..proposer import Context, Proposer
from .dispatch import Dispatcher

# What one iteration may cost for each member, and how many members may come of each.
_EVALUATIONS, _OFFSPRING = 8, 2
# A line search gives up at this share of its first step. The coordinates' unit is the members' own
# spread, so a shorter step would hardly change a member.
_SMALLEST_STEP = 0.02
# Further iterations in one subspace mostly fit its sample.
_MOST_ITERATIONS = 3
# A turn is not worth more than this share of the evaluations that are left.
_MOST_HELD = 0.25


class _Moved(NamedTuple):
    members: list[Member]
    """New ones, whose buffers have yet to be fitted."""
    counts: Counts
    evaluations: float
    """Of the sample."""


class _CapOnly(NamedTuple):
    """The ``Additions`` to an iteration in the subspace."""

    population: Population
    reference: Floats
    size: int
    elitist: bool = False

    def proposals(self, candidates: Candidates) -> Iterator[Population]:
        return iter(())

    def cap(self, members: Indices) -> Indices:
        return members[thin(self.population.values[members], self.size, self.reference)]


class SubspaceDescent(Proposer):
    kinds = (Kind.DESCENT,)

    def __init__(self, dispatcher: Dispatcher, settings: Settings, sigma: float) -> None:
        self._dispatcher, self._sigma, self.counts = dispatcher, sigma, Counts()
        # A subspace lasts for a few steps, and its coordinates are scaled already.
        automatic = settings.direction == "auto"
        self._settings = replace(settings, direction="steepest") if automatic else settings
        costs = dispatcher.costs
        pairs = zip(costs.sample_pass, costs.score, strict=True)
        self._turn = Cost(*((1 + _EVALUATIONS) * x + _OFFSPRING * y for x, y in pairs))
        """What one iteration costs for each member."""
        self._least, self.waiting = self._turn.work + costs.iteration.work, True

    def wants(self, work: float, share: float) -> float:
        return max(work, self._least)

    @property
    def held(self) -> float:
        """The evaluations that a last step leaves it, since half of a turn would be of no use."""
        needed, left = self._turn.evaluations, self._dispatcher.account.evaluations_left
        return needed if needed <= _MOST_HELD * left else 0.0

    def __call__(self, context: Context) -> Iterator[Population]:
        dispatcher, problem, costs = (
            self._dispatcher,
            self._dispatcher.problem,
            self._dispatcher.costs,
        )
        account, self.waiting = dispatcher.account, False
        most = account.evaluations_left / self._turn.evaluations
        if most < 1 or account.work_in_time < self._least or problem.budget.exhausted:
            return
        turns = min((context.allotment.work - costs.iteration.work) / self._turn.work, most)
        members, others = self._choose(int(np.clip(round(turns), 1, most)), context)
        iterations = int(np.clip(turns / len(members), 1, _MOST_ITERATIONS))
        with account.timing():
            moved = problem.ranks.lead(
                lambda: self._move(members, others, iterations, context.normalization),
                problem.box.lower.device,
            )
            account.pay(costs.sample_pass, moved.evaluations)
            account.pay(costs.iteration, iterations)
        self.counts = moved.counts
        yield dispatcher.score(moved.members, context.front, refit=True)

    def _choose(self, count: int, context: Context) -> tuple[Population, Population]:
        """Draw the parents that step, the isolated ones more often, and others for more axes."""
        parents, rng = context.inside(self._dispatcher.parents), context.rng
        count, room = (
            min(count, len(parents), DIMENSIONS),
            crowding(parents.values).clip(max=1) + 1e-9,
        )
        members = parents.rows(rng.choice(len(parents), count, replace=False, p=room / room.sum()))
        ends = self._dispatcher.ends.finite().without(parents)
        others = Population.join([parents, ends]).without(members)
        return members, others.rows(rng.permutation(len(others))[: DIMENSIONS + 1 - count])

    def _move(
        self, members: Population, others: Population, iterations: int, normalization: Normalization
    ) -> _Moved:
        whole = self._dispatcher.problem
        on_sample = replace(whole, data=self._dispatcher.costs.sample)
        subspace = Subspace(on_sample, [*members.members, *others.members], normalization.scale)
        budget = (problem := subspace.as_problem()).budget
        budget.renew(0.0, len(members) * (1 + _EVALUATIONS * iterations), whole.budget.deadline)
        try:
            moved = self._iterate(subspace, problem, members, iterations, normalization)
            return _Moved(*moved, budget.used)
        except NoBackwardError as error:
            whole.warn_once(
                "no backward",
                f"the objectives have no backward pass in eval mode ({error}), so only training "
                "runs move the front, and its stationarity is NaN",
            )
            return _Moved([], Counts(), budget.used)

    def _iterate(
        self,
        subspace: Subspace,
        problem: CountedProblem,
        members: Population,
        iterations: int,
        normalization: Normalization,
    ) -> tuple[list[Member], Counts]:
        settings, units = self._settings, normalization.scale
        points = subspace.points[: len(members)]
        values, elements = np.split(problem.outputs(points), [len(units)], axis=1)
        usable = np.flatnonzero(np.isfinite(np.hstack([values, elements])).all(1))
        if len(usable) == 0:
            return [], Counts()
        members, points, values = members.rows(usable), points[usable], values[usable]
        subspace.correct(points, members.constraints - elements[usable])
        # The reach is in the values that members are scored by, from which the sample's differ.
        reach = normalization.reach / units + (values - members.values / units).mean(0)

        population = Population.of(members_at(points), values, members.constraints).front()
        history, known, counts = History.start(population), len(population), Counts()
        cap = _CapOnly(population, reach, max(_OFFSPRING * len(members), len(units)))
        smallest = _SMALLEST_STEP * settings.alpha0
        for _ in range(iterations):
            guidance = Guidance(history.front, reach=reach)
            descent = Descent(
                problem, population, settings, self._sigma, guidance, smallest, counts
            )
            history = iterate(history, population, descent, cap, memory=0)
        new = population.points(np.sort(history.front[history.front >= known]))
        nearest = (new[:, None] - points).norm(dim=2).argmin(1).tolist()
        pairs = zip(new, nearest, strict=True)
        return [subspace.member(x, members.members[i].buffers) for x, i in pairs], counts
