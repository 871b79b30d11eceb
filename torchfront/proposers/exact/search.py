"""The search of a run with exact gradients, in which members take the paper's steps as they are."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ...base.arrays import Floats, Indices
from ...base.box import Box
from ...base.capacity import most_kept
from ...base.kinds import Kind
from ...evaluation.backend_choice import LIGHT_WORK, VMAP_WORK
from ...evaluation.gradients import GRADIENT_COST
from ...evaluation.problem import CountedProblem
from ...evaluation.projection import Projection
from ...method.descent import Guidance
from ...optim.constrained import ConstrainedSolver
from ...optim.local import BoxSolver, LocalSolver, Subproblems, WarmStart
from ...optim.trainer import Trainer
from ...sets.cap import greedy
from ...sets.dominance import covers
from ...sets.member import Member, members_at
from ...sets.normalization import Normalization
from ...sets.population import Population
from ..interpolation import Interpolation
from ..lexicographic import LexicographicEnds, LexicographicState, Refinement
from ..payoff import PayoffTable
from ..proposer import Context, Proposer
from ..scheduler import Scheduler, Share, divide
from ..search import Iteration, Search, SearchState
from ..stochastic.search import StochasticSearch
from . import ranges
from .local_search import LocalSearch
from .mutation import mutants
from .weighted_sum import WeightedSum, WeightedSumState, loss_weights

# The fixed shares of the evaluations, by the kind of problem.
_KINDS = (*LocalSearch.kinds, Kind.DESCENT, Kind.INTERPOLATION)
# A network's weights interact too much for a mutation to pay, and its front has no holes.
_NETWORK = (0.6, 0, 0, 0, 0.25, 0.15)
# A mutation changes a few variables, which does little among many. A scan searches all at once.
_LARGE = (0.25, 0.1, 0, 0.5, 0.05, 0.1)
_SMALL = (0.25, 0.2, 0.15, 0.15, 0.1, 0.15)
# One direction problem takes as long as several calls of a cheap function, on many points each.
_CHEAP = (0.2, 0.12, 0.28, 0.15, 0.02, 0.23)
# While the losses fall together, the weighted sum gets this many times what all the others do.
_WHILE_FALLING = 9
# The members that take the paper's steps: enough for the knee and both sides of it, or else one for
# a few local searches, since many steps of few members gain more than few steps of many.
_FEWEST_MEMBERS, _SEARCHES_PER_MEMBER = 4, 4
# With no other work beside them, members take this many steps, and a cheap function has more.
_FEW_STEPS, _CHEAP_MEMBERS = 4, 32


def shares_for(problem: CountedProblem, curved: bool) -> dict[Kind, float]:
    function, choice = problem.function, problem.choice
    small = choice.work <= LIGHT_WORK
    if function.layout is None:
        # A costly function without bounds is most likely a model too.
        is_network = choice.work > VMAP_WORK and not problem.box.is_closed
    else:
        # A small module without data may just hold the variables of a function like ZDT4. But a
        # mutation would undo what a gradient hook does, such as keeping pruned weights at zero.
        is_network = not small or bool(problem.data.first().content) or function.has_hooks
    row = _NETWORK if is_network else _CHEAP if choice.cheap else _SMALL if small else _LARGE
    shares = dict(zip(_KINDS, row, strict=True))
    # Without curvature the paper's steps are too slow to keep up the middle of a front.
    return shares if curved else shares | {Kind.GAPS: shares[Kind.GAPS] + shares[Kind.DESCENT]}


def solver_for(problem: CountedProblem) -> LocalSolver:
    return ConstrainedSolver(problem) if problem.constraints else BoxSolver(problem)


class ExactSearch(Search):
    """With ``search=None`` it has no proposer, and its payoff table serves only the log and cap."""

    def __init__(
        self, problem: CountedProblem, iteration: Iteration, trainer: Trainer | None
    ) -> None:
        """With a ``trainer``, the payoff table is made by minibatch runs."""
        settings = iteration.settings
        self._problem, self._kinds, self.elitist = problem, settings.kinds, bool(settings.kinds)
        # Where local fronts abound, the way to a better one leads far outside the present ranges.
        self._widens = problem.is_bounded_function and bool(self._kinds)
        # Steepest steps ignore the variables' units, and so does a payoff table beside them alone.
        box = replace(problem.box, has_units=bool(self._kinds) or settings.curved)
        solver = solver_for(problem if box.has_units else replace(problem, box=box))
        self._saved, found = self._with_ranges(iteration, solver, trainer)
        saved, normalization = self._saved, self._saved.normalization
        assert normalization is not None

        descent = saved.part(WeightedSumState)
        self._weighted_sum = WeightedSum(problem, iteration.history.nadir, descent)
        shares = shares_for(problem, settings.curved) if self._kinds else {}
        shares[Kind.WEIGHTED_SUM] = _WHILE_FALLING if descent and descent.falling else 0
        shares = divide({x: Share(shares[x]) for x in shares if x in self._kinds}, gains={})
        self._local = LocalSearch(problem, solver, shares, saved.part(WarmStart))
        local = sum(shares.get(kind, 0.0) for kind in LocalSearch.kinds) or 1.0
        scheduler = Scheduler(shares, problem.budget.used, *(x / local for x in self._local.limits))
        ends = saved.part(LexicographicState) or LexicographicState.of(iteration.front)
        given = solver.longest, ends, iteration.front.merge(*found), normalization
        self._ends = None
        if Kind.LEXICOGRAPHIC in self._kinds and problem.function.layout:
            self._ends = LexicographicEnds(problem, partial(_refined, problem), *given)
        super().__init__(iteration, normalization, found, scheduler, self._ours())
        self.guidance = self._guide()

    @property
    def state(self) -> SearchState:
        own = self._local.state, self._weighted_sum.state, self._ends and self._ends.state
        ours = WarmStart | WeightedSumState | LexicographicState
        others = (x for x in self._saved.parts if not isinstance(x, ours))
        parts = (*filter(None, own), *(() if self._saved.complete else others))
        return SearchState(self.normalization, self._saved.complete, parts)

    def score(self, members: list[Member], front: Population, refit: bool) -> Population:
        points = torch.stack([point for point, _ in members])
        return Projection(self._problem).scored(points, front)

    def _with_ranges(
        self, iteration: Iteration, solver: LocalSolver, trainer: Trainer | None
    ) -> tuple[SearchState, list[Population]]:
        """Make the payoff table if it is due. Return the state after that, and the points found."""
        saved, reference, budget = iteration.saved, iteration.reference, self._problem.budget
        affordable = ranges.is_affordable(solver, budget, len(self._problem.names))
        if trainer and not saved.complete:
            tested = StochasticSearch(trainer, iteration._replace(users=()))
            normalization = tested.normalization.fitted(iteration.front.values)
            self.tabulated = tested.tabulated
            return tested.state._replace(normalization=normalization), []
        if saved.normalization and (saved.complete or not affordable):
            return saved, []

        self.tabulated, front, complete = True, iteration.front, True
        table, found = PayoffTable(front.values), []
        if self._kinds or reference is None:
            found = ranges.fill(table, solver, budget, front, int(iteration.rng.integers(2**31)))
            complete = affordable and not budget.exhausted
        normalization = table.normalization(None if self._widens else reference)
        if self._widens and reference is not None:
            normalization = normalization.towards(reference)
        found = [_within_reach(x, front.values, normalization) for x in found if self._kinds]
        normalization = normalization.fitted(front.merge(*found).values)
        return SearchState(normalization, complete, saved.parts), found

    def _ours(self) -> list[Proposer]:
        problem, proposers = self._problem, list[Proposer](filter(None, [self._ends, self._local]))

        def mutated(count: int, front: Population, context: Context) -> list[Member]:
            return members_at(mutants(count, front, problem.box, context))

        mutates = problem.function.layout is None and Kind.MUTATION in self._kinds
        # A point that earns a place will cost a Jacobian too.
        own = self.score, GRADIENT_COST, problem.box
        proposers.append(Interpolation(*own, mutants=mutated if mutates else None))
        if Kind.WEIGHTED_SUM in self._kinds and not problem.constraints:
            proposers.append(self._weighted_sum)
        return proposers if self._kinds else []

    def _guide(self) -> Guidance:
        """Say which members take the paper's steps, and how far."""
        problem, normalization, scheduler = self._problem, self.normalization, self._scheduler
        if self._iteration.settings.all_members_step:
            return Guidance(self._iteration.history.front)
        members = max(
            _CHEAP_MEMBERS if problem.choice.cheap else _FEWEST_MEMBERS, problem.ranks.size
        )
        steps, reach = _FEW_STEPS, normalization.reach
        if self._kinds:
            searches, _ = self._local.size(scheduler.allotment(*LocalSearch.kinds).work)
            work = scheduler.allotment(Kind.DESCENT).work
            members = max(searches // _SEARCHES_PER_MEMBER, _FEWEST_MEMBERS) if work else 0
            steps = math.ceil(work / GRADIENT_COST / members) if members else 1
            if scheduler.allotment(Kind.WEIGHTED_SUM).work:
                steps = 1  # Direction problems take time that no evaluation counts.
            if self.tabulated:
                # Each objective has just been descended alone, which leaves nothing to explore.
                # The first front comes early, so that validation sees models that do not overfit.
                steps, reach = min(steps, _FEW_STEPS), np.full_like(reach, -np.inf)
        # A step keeps every iterate, with its Jacobian.
        steps = min(steps, max(most_kept(len(problem.box.lower)) // max(members, 1), 1))
        # Heading for the ideal point neglects the ends, unless local search looks after them.
        ideal = normalization.ideal if Kind.ENDS in self._kinds else None
        return Guidance(self._choose(members), steps, reach, normalization.scale, ideal)

    def _choose(self, count: int) -> Indices:
        """Take the members that make up most of the hypervolume, among those that can still move.

        The settled ones join them, as they cost nothing unless it is their turn to explore.
        """
        population, front = self._iteration.population, self._iteration.history.front
        values, normalization = population.values, self.normalization
        near = front[(values[front] <= normalization.reach).all(1)]
        settled, moving = near[population.settled[near]], near[~population.settled[near]]
        chosen = np.r_[moving[greedy(values[moving], count, normalization.reference)], settled]
        # Nothing else would widen a front of two objectives. Among more, the best member in one is
        # a corner that holds next to no hypervolume.
        with_ends = Kind.ENDS not in self._kinds and values.shape[1] == 2
        return np.r_[chosen, front[values[front].argmin(0)]] if with_ends else chosen

    def _turn(self, proposer: Proposer, context: Context) -> Iterator[Population]:
        for found in proposer(context):
            front = context.candidates.values
            if self._widens:
                self.normalization = self.normalization.widened(found.values, front)
            yield _within_reach(found, front, self.normalization) if proposer.kinds else found

    def _finish(self, front: Floats) -> None:
        if self._widens and self._problem.constraints:
            # Members beyond the ranges are never improved, and constraints are what ends a front.
            self.normalization = self.normalization.around(front)
        super()._finish(front)

    def _loss_weights(self) -> Floats | None:
        return loss_weights(self._weighted_sum.state)


def _within_reach(found: Population, front: Floats, normalization: Normalization) -> Population:
    """Drop the points that lie too far out to be of use, unless they replace a member."""
    near = (found.values <= normalization.reach).all(1)
    return found if near.all() else found.where(near | covers(found.values, some_of=front))


def _refined(problem: CountedProblem, refinement: Refinement, context: Context) -> Population:
    """Descend in a box that leaves no room to the tensors that are to stay."""
    start, merit, work, _, tensors = refinement
    point = start.members[0].point
    moving = torch.full_like(point, tensors is None, dtype=torch.bool)
    for i in tensors or ():
        problem.function.split(moving)[i].fill_(True)
    box = Box(problem.box.lower.where(moving, point), problem.box.upper.where(moving, point))
    subproblem, seed = (
        Subproblems(point[None], start.values, merit),
        context.rng.integers(2**31),
    )
    solved = solver_for(replace(problem, box=box)).solve(subproblem, work, None, int(seed))
    # A bound on θ in that box is none in the whole one.
    found = solved.found if solved else start.emptied()
    return replace(found, theta=np.full(len(found), -np.inf))
