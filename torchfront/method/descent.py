"""The steps that members take in one iteration: refinement and exploration, in waves."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask
from ..base.settings import Settings
from ..directions.subsets import Subsets, in_batches, subsets
from ..evaluation.problem import CountedProblem
from ..sets.dominance import crowding
from ..sets.population import Population
from .candidates import Candidates
from .directions import Moves, Refinement, Steepest, UsersRefinement, safe
from .line_search import LineSearch, Test, armijo, novel
from .quasi_newton import QuasiNewton, QuasiNewtonRefinement
from .stationarity import Stationarity

# Members explore in groups whose directions have about this many elements.
_EXPLORATION_ELEMENTS = 2**24
# An L-BFGS direction already aims at the middle of a gap, so a far shorter step would fill none.
_SMALLEST_AIMED_STEP = 0.01


@dataclass
class Counts:
    """What the paper's steps did in one iteration."""

    theta: float = float("nan")
    processed: int = 0
    trials: float = 0.0
    searches: int = 0
    step_sum: float = 0.0


class Guidance(NamedTuple):
    """What a search tells the paper's steps. In the paper, every member is chosen."""

    chosen: Indices | None = None
    """The members that step beside the least stationary one; None if no member steps."""
    steps: int = 1
    """How many steps in a row a refinement may take."""
    reach: Floats | float = np.inf
    """The worst values to which a member may explore."""
    scale: Floats | float = 1.0
    """The objectives' units, for L-BFGS directions."""
    ideal: Floats | None = None
    """A point in objective space that those should head for."""


class Descent:
    """The paper's steps in one iteration. New members are appended to the ``population``."""

    def __init__(
        self,
        problem: CountedProblem,
        population: Population,
        settings: Settings,
        sigma: float,
        guidance: Guidance,
        smallest_step: float = 1e-7,  # As in the author's code.
        counts: Counts | None = None,
    ) -> None:
        self._stationarity, box = Stationarity(problem, settings), problem.box
        self._line_search = LineSearch(problem, settings, smallest_step)
        self._steepest = Steepest(self._stationarity, box, settings)
        self._box, self._budget, self._settings = box, problem.budget, settings
        self._ranks, self._unconstrained = problem.ranks, not problem.constraints
        self._population, self._sigma, self._guidance = population, sigma, guidance
        self._reached = np.arange(0)
        self.counts, self._lbfgs = counts or Counts(), None
        if settings.curved:
            units = guidance.scale * np.ones(len(problem.names)), guidance.ideal
            self._lbfgs = QuasiNewton(self._stationarity, box, settings, population, sigma, *units)

    def waves(self, front: Indices) -> Iterator[Indices]:
        """Yield the least stationary member and the chosen ones, while the budget lasts."""
        if (chosen := self._guidance.chosen) is None:
            return
        queue = self._queue(front, chosen[np.isin(chosen, front)])
        if self._lbfgs:
            self._lbfgs.keep_only(queue[self._moving(queue) | self.isolated(queue)])
        self._queued = queue
        size = self._settings.wave_size or max(len(queue), 1)
        for start in range(0, len(queue), size):
            if self._budget.exhausted:
                return
            self._reached = queue[: start + size]
            yield queue[start : start + size]

    def passed_over(self, front: Indices) -> Indices:
        """Return the members that were not chosen. In the paper there are none."""
        return front[~np.isin(front, self._queued)]

    def left_out(self, front: Indices) -> Indices:
        """Return the members that no wave took: those passed over, and any past the budget."""
        return front[~np.isin(front, self._reached)]

    def isolated(self, members: Indices) -> Mask:
        """Mark the members of the front whose crowding distance lets them explore."""
        return self._isolated[members]

    def refine(self, wave: Indices, candidates: Candidates) -> Indices:
        """Return the iterates ``[T, len(wave)]`` of each x_p. The last row has the z_p.

        Along the steepest direction a member takes one step, and along any other a few.
        A member that stops early repeats its last iterate.
        """
        population, path = self._population, [wave.copy()]
        self.counts.processed += int(self._moving(wave).sum())
        (rows,) = np.nonzero(
            self._moving(wave) & population.solved[wave] & ~np.isnan(population.theta[wave])
        )
        if len(rows) and (refinement := self._refinement(wave[rows])):
            for done, found in self._follow(refinement, wave[rows], candidates):
                path.append(path[-1].copy())
                path[-1][rows[done]] = found
        iterates = np.array(path[1:] or path)
        stuck = rows[iterates[0, rows] == wave[rows]]
        if len(steep := stuck[population.theta[wave[stuck]] < -self._sigma]):
            done, found, _ = self._descend(
                self._steepest.common(wave[steep], population), candidates
            )
            iterates[:, steep[done]] = found
            if self._lbfgs:  # Their estimates gave no usable direction.
                population.curvature |= dict.fromkeys(found.tolist())
        if not (self._settings.all_members_step or self._budget.exhausted):
            population.settled[wave[stuck]] = True
        return iterates

    def explore(self, members: Indices, candidates: Candidates) -> None:
        """Step from each z_p along its partial descent directions, to values within the reach."""
        reach = self._guidance.reach * np.ones(self._population.values.shape[1])
        population, settings = self._population, self._settings
        members = candidates.among(members[(population.values[members] <= reach).all(1)])
        if len(members := self._stationarity.differentiate(members, population)) == 0:
            return
        groups = subsets(population.values.shape[1], settings.all_subsets)
        per_member = sum(map(len, groups)) * len(self._box.lower)
        size = max(1, _EXPLORATION_ELEMENTS // per_member)
        batches = in_batches(groups)
        # Capping the finds of very many subsets takes about as long as finding them.
        with self._budget.limited(1 if len(batches) == 1 else 1 / 2):
            for start, some in product(range(0, len(members), size), batches):
                if self._budget.out_of_time:
                    return
                self._explore(members[start : start + size], some, candidates, reach)

    def _explore(
        self, members: Indices, groups: Subsets, candidates: Candidates, reach: Floats
    ) -> None:
        population, smallest = self._population, None
        if self._lbfgs:
            smallest = _SMALLEST_AIMED_STEP * self._settings.alpha0
            parents, directions = self._lbfgs.partial(members, groups, candidates.values, reach)
        else:
            parents, directions = self._steepest.partial(members, groups, population, self._sigma)
        for rows in self._batches(len(parents)):
            if len(candidates.among(members)):
                test = novel(candidates.values, reach)
                done, found, _ = self._search(parents[rows], directions[rows], test, smallest)
                population.inherit(parents[rows[done]], found)
                candidates.insert(found)

    def _moving(self, members: Indices) -> Mask:
        """Mark the members that are refined. The least stationary always is (Assumption 1)."""
        excused = self._population.settled[members] & ~np.isin(members, self._least)
        return ~excused | self._settings.all_members_step

    def _refinement(self, members: Indices) -> Refinement | None:
        if callable(function := self._settings.direction):
            return UsersRefinement(function, self._population, self._box, self._ranks)
        return QuasiNewtonRefinement(self._lbfgs, members) if self._lbfgs else None

    def _follow(
        self, refinement: Refinement, members: Indices, candidates: Candidates
    ) -> Iterator[tuple[Indices, Indices]]:
        """After each step, yield the positions of the members that took it, and their offspring.

        Convergence rests on the first step, so that one must pass the safeguard.
        """
        population, positions = self._population, np.arange(len(members))
        for step in range(self._guidance.steps):
            moves = refinement.common(members)
            usable = moves.slopes < 0
            if step == 0:
                usable &= safe(moves, self._steepest.common(members, population), refinement.leeway)
            rows = np.flatnonzero(usable)
            speculate = self._lbfgs is not None and self._unconstrained
            done, members, sizes = self._descend(moves.rows(rows), candidates, speculate)
            yield positions[rows[done]], members
            going = self._stationarity.are_smooth(members, population)
            rows, members = rows[done[going]], members[going]
            refinement.advance(rows, members, sizes[going])
            if len(positions := positions[rows]) == 0:
                return
        refinement.advance(rows[:0], members[:0], sizes[:0])

    def _descend(
        self, moves: Moves, candidates: Candidates, speculate: bool = False
    ) -> tuple[Indices, Indices, Floats]:
        """Procedure 3. With ``speculate``, the first trial comes with its Jacobian."""
        population, settings, before = self._population, self._settings, self._budget.used

        def test(of: Moves) -> Test:
            return armijo(
                population.values[of.members], of.slopes, candidates.values, settings.gamma
            )

        rows, first = np.arange(len(moves.members)), settings.alpha0
        parts = []
        if speculate and len(rows):
            origins = population.points(moves.members)
            steps, jacobians = self._line_search.first_trial(origins, moves.directions, test(moves))
            self.counts.trials += (self._budget.used - before) / 2
            found = population.add(steps.points, steps.values, steps.constraints)
            population.store_jacobians(found, jacobians)
            parts.append((steps.rows, found, steps.sizes))
            rows, first = np.delete(rows, steps.rows), first * settings.delta
            moves = moves.rows(rows)
        if len(rows) or not parts:
            done, found, sizes = self._search(
                moves.members, moves.directions, test(moves), None, first
            )
            parts.append((rows[done], found, sizes))
        done, found, sizes = map(np.concatenate, zip(*parts, strict=True))
        self.counts.searches += len(sizes)
        self.counts.step_sum += float(sizes.sum())
        order = np.argsort(done)
        return done[order], found[order], sizes[order]

    def _queue(self, front: Indices, chosen: Indices) -> Indices:
        """Put the least stationary member first (Assumption 1), then by falling crowding."""
        self._least = least = self._stationarity.least(front, self._population, also=chosen)
        if len(least) and np.isnan(self.counts.theta):
            self.counts.theta = float(self._population.theta[least[0]])
        distance = crowding(self._population.values[front])
        finite = distance[np.isfinite(distance)]
        threshold = np.quantile(finite, self._settings.crowding_quantile) if len(finite) else 0
        self._isolated = np.zeros(len(self._population.values), dtype=bool)
        self._isolated[front] = distance >= threshold
        first = np.isin(front, least)
        order = np.lexsort((-distance, ~first))
        return front[order[(first | np.isin(front, chosen))[order]]]

    def _batches(self, count: int) -> list[Indices]:
        """Take all (member, subset) pairs at once, but one by one in a wave of one."""
        rows = np.arange(count)
        return list(rows[:, None]) if self._settings.wave_size == 1 or count == 0 else [rows]

    def _search(
        self,
        members: Indices,
        directions: Tensor,
        test: Test,
        smallest: float | None,
        first: float | None = None,
    ) -> tuple[Indices, Indices, Floats]:
        """Return the rows whose line search succeeded, their new members and their step sizes."""
        before, origins = self._budget.used, self._population.points(members)
        steps = self._line_search.backtrack(origins, directions, test, first, smallest)
        self.counts.trials += self._budget.used - before
        members = self._population.add(steps.points, steps.values, steps.constraints)
        return steps.rows, members, steps.sizes
