"""Sending scouts: within the budget, over the ranks, and into the front."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...base.arrays import Floats
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...method.descent import Counts
from ...sets.member import Member
from ...sets.population import Population
from ..aim import Aim
from .costs import Costs
from .plan import Plan
from .scout import Launch, Outcome, Scout
from .span_steps import EVALUATIONS, OFFSPRING, Setting, SpanSteps
from .steps import Rates

# The pace is that of the last five launches or so.
_PACE_MEMORY = 0.8
# The first launch, whose pace is unknown, ends after this share of the time to any deadline.
_UNTIMED_SHARE = 0.07
# Scouts leave evaluations for the paper's steps, unless that takes over this share of those left.
_MOST_HELD = 0.25


class Dispatcher:
    """Holds the judge's front while one step adds to it."""

    def __init__(
        self, scout: Scout, span_steps: SpanSteps, costs: Costs, budget: Budget, ranks: Ranks
    ) -> None:
        self._span_steps = span_steps
        self._scout, self.costs, self._budget, self._ranks = scout, costs, budget, ranks
        self.parallel = ranks.size
        """How many ranks train side by side."""
        self._timed = np.zeros(2)
        """Recent seconds, and the work that they took. They matter only before a deadline."""

    def begin(self, front: Population, plan: Plan, reserve: int, rng: np.random.Generator) -> None:
        """Begin a step that leaves ``reserve`` evaluations for what follows it."""
        self.front, self._reserve, self._held, self._rng = front, reserve, 0.0, rng
        self._origin = plan.origin
        self.ranges, self.spreads, self.multipliers = plan.units, plan.spreads, plan.multipliers
        """For the scouts' ``Prices``."""
        self.parents = plan.parents
        """The nondominated among the start members and the scouts' checks; see ``Plan``."""
        self.ends = front.emptied()
        """Where the scouts ended."""
        self.work = 0.0
        """In training steps."""

    def launch(
        self, aim: Aim, rates: Rates, steps: float, among: Population | None = None
    ) -> Launch:
        """Return a launch that starts from the member which is best for ``aim``."""
        among = self.parents if among is None else among
        start, units = among.rows(aim.best_of(among.values)), np.r_[self.ranges, self.spreads]
        return Launch(
            start, self._origin, aim, rates, int(steps), self._seed(), units, self.multipliers
        )

    def merits(self, members: Population, aim: Aim) -> Floats:
        """Return φ of ``aim`` plus any violation, or infinity where the values are not finite."""
        with np.errstate(all="ignore"):
            phi = aim(members.values)[0] + members.violation / self.spreads.max(initial=1e-300)
        return np.where(np.isfinite(members.values).all(1), phi, np.inf)

    def affordable_steps(self, scouts: float, checks: int) -> float:
        """Return the training steps that the evaluations and the time allow each of some scouts."""
        in_time = self.affordable_work / scouts - checks * self.costs.check_steps
        return min(self._steps_within_evaluations(scouts, checks), in_time)

    @property
    def affordable_work(self) -> float:
        """The work that fits before any deadline, at the recent pace."""
        seconds, work = self._timed
        return self._budget.fits(seconds / max(work, 1e-9))

    def hold_turn(self) -> None:
        """Keep from the scouts what one member needs for one of the paper's iterations."""
        self._held = self._turn_cost if self._turn_cost <= _MOST_HELD * self._left else 0.0

    def release_turns(self) -> float:
        """Undo that, and return how many such turns the evaluations allow."""
        self._held = 0.0
        return 0 if self._budget.exhausted else self._left / self._turn_cost

    def finish_below(self, work: float) -> None:
        """End the run if less than this is left, which would only leave a step half done."""
        if self.affordable_work < work:
            self._budget.fall_short_of_time()
        elif self._steps_within_evaluations(1, checks=0) < work:
            self._budget.fall_short_of_evaluations()

    def send(self, launches: Sequence[Launch]) -> list[Outcome]:
        """Carry out launches of one length, or as much as the budget allows."""
        costs, count = self.costs, len(launches)
        most = self._steps_within_evaluations(count, costs.checks(launches[0].steps))
        if most < 1:
            most = min(self._steps_within_evaluations(count, checks=1), costs.shortest_stretch)
        if most < 1 and not self._held:
            self._budget.fall_short_of_evaluations()
        if most < 1 or self._budget.exhausted:
            return [Outcome(self.front.emptied())] * count
        launches = [launch._replace(steps=int(min(launch.steps, most))) for launch in launches]

        def run(rows: slice) -> list[Outcome]:
            pairs = zip(self._scout.run(launches[rows]), launches[rows], strict=True)
            return [x if y.multipliers is None else self._projected(x, y.seed) for x, y in pairs]

        outcomes = self._collect(run, count)
        self.parents = self.parents.merge(*(outcome.checks for outcome in outcomes))
        self.ends = Population.join([self.ends, *(outcome.checks.last() for outcome in outcomes)])
        return outcomes

    def step_in_span(self, members: Population, setting: Setting) -> Counts:
        """Let ``members`` take the paper's steps, and offer what comes of them."""
        costs, device = self.costs, self._origin.point.device
        with self._timing():
            moved = self._ranks.lead(lambda: self._span_steps(members, setting), device)
            self._budget.spend(moved.evaluations * costs.sample_evaluations)
            self.work += moved.evaluations * costs.sample_steps
            self.work += setting.iterations * costs.iteration_steps
        self.offer(moved.members)
        return moved.counts

    def offer(self, members: list[Member]) -> None:
        """Check members whose weights never ran, as many as the budget allows."""
        seed = self._seed()
        if (cost := self.costs.check_evaluations) > 0:
            members = members[: int(min(len(members), self._left / cost))]
        if not members or self._budget.exhausted:
            return

        def work(rows: slice) -> list[Outcome]:
            return [self._projected(self._scout.check(members[rows], seed), seed)]

        self._collect(work, len(members))

    @property
    def _left(self) -> float:
        return max(self._budget.left - self._reserve - self._held, 0)

    @property
    def _turn_cost(self) -> float:
        costs = self.costs
        return (1 + EVALUATIONS) * costs.sample_evaluations + OFFSPRING * costs.check_evaluations

    def _steps_within_evaluations(self, scouts: float, checks: int) -> float:
        each = self._left / scouts - checks * self.costs.check_evaluations
        return each / self.costs.step_evaluations

    def _projected(self, outcome: Outcome, seed: int) -> Outcome:
        return self._scout.project(outcome, self.front, self._origin.scales, seed)

    def _collect(self, work: Callable[[slice], list[Outcome]], count: int) -> list[Outcome]:
        """Share ``count`` rows of work among the ranks, pay for it, and add what it finds."""
        costs = self.costs
        with self._timing():
            parts = self._ranks.share(work, count, self._origin.point.device)
            outcomes = [outcome for part in parts for outcome in part]
            for found, steps, _, trials, jacobians in outcomes:
                checks = len(found) + trials
                self.work += steps + checks * costs.check_steps + jacobians * costs.sample_steps
                self._budget.spend(
                    steps * costs.step_evaluations
                    + checks * costs.check_evaluations
                    + jacobians * costs.sample_evaluations
                )
        self.front = self.front.merge(*(outcome.checks for outcome in outcomes))
        return outcomes

    @contextmanager
    def _timing(self) -> Iterator[None]:
        began, before = time.perf_counter(), self.work
        with self._budget.limited(1.0 if self._timed.any() else _UNTIMED_SHARE):
            yield
        self._timed = _PACE_MEMORY * self._timed + (time.perf_counter() - began, self.work - before)

    def _seed(self) -> int:
        return int(self._rng.integers(1, 2**31))
