"""Sending scouts: within the budget, over the ranks, and into the front."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Floats
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...sets.member import Archive, Member
from ..aim import Aim
from .costs import Costs
from .scout import Launch, Outcome, Scout
from .shampoo import Rates


class Dispatcher:
    """Holds the judge's front while one step adds to it."""

    def __init__(
        self, scout: Scout, costs: Costs, budget: Budget, ranks: Ranks, rng: np.random.Generator
    ) -> None:
        self._scout, self._costs, self._budget = scout, costs, budget
        self._ranks, self._rng = ranks, rng
        self.parallel = ranks.size
        """How many scouts run at once."""

    def begin(self, front: Archive, parents: Archive, spreads: Floats, reserve: int) -> None:
        """Begin a step that leaves ``reserve`` evaluations for what follows it."""
        self.front, self.spreads, self._reserve = front, spreads, reserve
        self.ranges = np.where(front.values != 0, np.abs(front.values), 1).max(0)
        """Of the objectives. The planner sets them once there is a region."""
        self.parents = parents
        """The nondominated among the start members and the scouts' checks; see ``Plan``."""
        self.ends = front.emptied()
        """Where the scouts ended."""
        self.work = 0.0
        """In training steps."""

    def launch(self, aim: Aim, rates: Rates, steps: float, among: Archive | None = None) -> Launch:
        """Return a launch that starts from the member which is best for ``aim``."""
        among = self.parents if among is None else among
        start = among.rows(aim.best_of(among.values))
        return Launch(start, aim, rates, int(steps), self._seed(), np.r_[self.ranges, self.spreads])

    def affordable_steps(self, scouts: int, checks: int) -> float:
        """Return the training steps that the budget allows each of some scouts."""
        each = self._left / scouts - checks * self._costs.check_evaluations
        return each / self._costs.step_evaluations

    def send(self, launches: Sequence[Launch]) -> list[Archive]:
        """Carry out the launches, or as much as the budget allows. Return each one's checks."""
        costs, count = self._costs, len(launches)
        most = self.affordable_steps(count, max(costs.checks(one.steps) for one in launches))
        if most < 1:
            most = min(self.affordable_steps(count, checks=1), costs.shortest_stretch)
        if most < 1:
            self._budget.fall_short_of_evaluations()
        if most < 1 or self._budget.exhausted:
            return [self.front.emptied()] * count
        launches = [launch._replace(steps=int(min(launch.steps, most))) for launch in launches]

        def work(rows: slice) -> list[Outcome]:
            return [self._scout.run(one, costs.checks(one.steps)) for one in launches[rows]]

        parts = self._ranks.share(work, count, self.front.members[0].point.device)
        outcomes = [outcome for part in parts for outcome in part]
        self._collect(outcomes)
        self.parents = self.parents.merge(*(outcome.checks for outcome in outcomes))
        self.ends = Archive.join([self.ends, *(outcome.checks.last() for outcome in outcomes)])
        return [outcome.checks for outcome in outcomes]

    def offer(self, members: list[Member]) -> None:
        """Check members whose weights never ran, as many as the budget allows."""
        seed = self._seed()
        if (cost := self._costs.check_evaluations) > 0:
            members = members[: int(min(len(members), self._left / cost))]
        if not members or self._budget.exhausted:
            return

        def work(rows: slice) -> Outcome:
            return self._scout.check(members[rows], seed)

        self._collect(self._ranks.share(work, len(members), members[0].point.device))

    @property
    def _left(self) -> float:
        return max(self._budget.left - self._reserve, 0)

    def _collect(self, outcomes: list[Outcome]) -> None:
        costs = self._costs
        for checks, steps in outcomes:
            self.work += steps + len(checks) * costs.check_steps
            self._budget.spend(
                steps * costs.step_evaluations + len(checks) * costs.check_evaluations
            )
        self.front = self.front.merge(*(outcome.checks for outcome in outcomes))

    def _seed(self) -> int:
        """Seed 0 is the draw that scores members, on which nothing may train."""
        return int(self._rng.integers(1, 2**31))
