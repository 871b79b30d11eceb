"""Sending scouts: within the budget, over the ranks, and into the front."""

from collections.abc import Sequence

import numpy as np

from ...evaluation.evaluator import Evaluator
from ...sets.member import Archive, Member
from ..aim import Aim
from .scout import Launch, Outcome, Scout
from .shampoo import Rates


class Dispatcher:
    """Holds the judge's front while one step adds to it."""

    def __init__(
        self,
        evaluator: Evaluator,
        scout: Scout,
        front: Archive,
        parents: Archive,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._rng = evaluator, rng
        self.scout, self.front = scout, front
        self.parents = parents
        """The nondominated among the start members and the scouts' checks; see ``Plan``."""
        self.parallel = evaluator.ranks.size
        """How many scouts run at once."""
        self.ends = front.emptied()
        """Where the scouts ended."""
        self.reserve = 0
        """Evaluations to leave for what follows the search."""
        self.work = 0.0
        """In training steps."""

    def launch(self, aim: Aim, rates: Rates, steps: float, among: Archive | None = None) -> Launch:
        """Return a launch that starts from the member which is best for ``aim``."""
        among = self.parents if among is None else among
        return Launch(among.rows(aim.best_of(among.values)), aim, rates, int(steps), self._seed())

    def affordable_steps(self, scouts: int, checks: int) -> float:
        """Return the training steps that the budget allows each of some scouts."""
        each = self._left / scouts - checks * self.scout.check_evaluations
        return each / self.scout.step_evaluations

    def send(self, launches: Sequence[Launch]) -> list[Archive]:
        """Carry out the launches, or as much as the budget allows. Return each one's checks."""
        evaluator = self._evaluator
        most = self.affordable_steps(
            len(launches), max(self.scout.checks(o.steps) for o in launches)
        )
        if most < 1:
            most = min(self.affordable_steps(len(launches), 1), self.scout.shortest_stretch)
        if most < 1:
            evaluator.budget.fall_short()
        if most < 1 or evaluator.exhausted:
            return [self.front.emptied()] * len(launches)
        launches = [launch._replace(steps=int(min(launch.steps, most))) for launch in launches]

        def work(rows: slice) -> list[Outcome]:
            return [self.scout.run(launch) for launch in launches[rows]]

        parts = evaluator.ranks.share(work, len(launches), evaluator.box.lower.device)
        outcomes = [result for part in parts for result in part]
        self._collect(outcomes)
        self.parents = self.parents.merge(*(result.checks for result in outcomes))
        self.ends = Archive.join([self.ends, *(result.checks.last() for result in outcomes)])
        return [result.checks for result in outcomes]

    def offer(self, members: list[Member]) -> None:
        """Check members whose weights never ran, as many as the budget allows."""
        evaluator, seed = self._evaluator, self._seed()
        if (cost := self.scout.check_evaluations) > 0:
            members = members[: int(min(len(members), self._left / cost))]
        if not members or evaluator.exhausted:
            return

        def work(rows: slice) -> Outcome:
            return self.scout.check(members[rows], seed)

        self._collect(evaluator.ranks.share(work, len(members), evaluator.box.lower.device))

    @property
    def _left(self) -> float:
        return max(self._evaluator.budget.left - self.reserve, 0)

    def _collect(self, outcomes: list[Outcome]) -> None:
        scout = self.scout
        for checks, steps in outcomes:
            self.work += steps + len(checks) * scout.check_steps
            self._evaluator.budget.used += (
                steps * scout.step_evaluations + len(checks) * scout.check_evaluations
            )
        self.front = self.front.merge(*(result.checks for result in outcomes))

    def _seed(self) -> int:
        """Seed 0 is the draw that scores members, on which nothing may train."""
        return int(self._rng.integers(1, 2**31))
