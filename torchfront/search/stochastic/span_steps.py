"""The paper's iterations on some members of a stochastic run, in their span and on a sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...base.box import Box
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...base.settings import Settings
from ...base.warn import warn
from ...evaluation.evaluator import Evaluator
from ...loading.data import Data
from ...method.algorithm import iterate
from ...method.descent import Counts, Descent
from ...method.history import History
from ...models.function import Function
from ...models.norms import Refit
from ...sets.cap import thin
from ...sets.member import Member, members_at
from ...sets.population import Population
from .span import NoBackwardError, Span

# What one iteration may cost for each member, and how many members may come of each.
EVALUATIONS, OFFSPRING = 8, 2
# Of the first step. The coordinates are in the members' own spread, so a shorter one moves nothing.
_SMALLEST_STEP = 0.02


class Moved(NamedTuple):
    members: list[Member]
    """New ones, whose buffers have yet to be fitted."""
    counts: Counts
    evaluations: float
    """Of the sample."""


class Setting(NamedTuple):
    """Where and for how long members step."""

    others: Population
    """Further members, which widen the span."""
    units: Floats
    reach: Floats
    iterations: int
    sigma: float


class _Capped(NamedTuple):
    """A ``method.algorithm.Search`` that adds nothing but the cap."""

    pool: Population
    reach: Floats
    size: int
    steps: int = 1

    def choose(self, front: Indices) -> Indices:
        return front

    def extend(self, candidates: Indices) -> Indices:
        return candidates

    def cap(self, members: Indices) -> Indices:
        return members[thin(self.pool.values[members], self.size, self.reach)]


class SpanSteps:
    def __init__(
        self, function: Function, sample: Data, box: Box, budget: Budget, settings: Settings
    ) -> None:
        """They run on one rank, and keep to the deadline of the ``budget`` but spend none of it."""
        self._span = span = Span(function, Refit(function, sample), box)
        self._budget, self._own, self._memory = budget, Budget(alone := Ranks()), settings.memory
        self._evaluator = Evaluator(function, sample, span, span.box, alone, self._own)
        smallest = _SMALLEST_STEP * settings.alpha0
        if settings.direction == "auto":
            # A span lasts for a few steps, and its coordinates are scaled already.
            settings = replace(settings, direction="steepest")
        self._descent = Descent(
            self._evaluator, span.box, self._own, alone, settings, False, smallest
        )
        self._warned = False

    def __call__(self, members: Population, setting: Setting) -> Moved:
        try:
            return self._step(members, setting)
        except NoBackwardError as error:
            if not self._warned:
                self._warned = True
                warn(
                    f"the objectives have no backward pass in eval mode ({error}), so only scouts "
                    "move the front, and its stationarity is NaN"
                )
            return Moved([], Counts(), self._own.used)

    def _step(self, members: Population, setting: Setting) -> Moved:
        span, own, count, m = self._span, self._own, len(members), len(setting.units)
        own.renew(0.0, count * (1 + EVALUATIONS * setting.iterations), self._budget.deadline)
        points = span.fit([*members.members, *setting.others.members], setting.units)[:count]
        values, elements = np.split(self._evaluator.outputs(points), [m], axis=1)
        usable = np.flatnonzero(np.isfinite(np.hstack([values, elements])).all(1))
        if len(usable) == 0:
            return Moved([], Counts(), own.used)
        span.correct(points[usable], (members.constraints - elements)[usable])

        pool = Population.of(
            members_at(points[usable]), values[usable], members.constraints[usable]
        )
        starts = np.arange(len(pool))
        # The reach is in the judge's values, from which the sample's differ.
        shift = (values - members.values / setting.units)[usable].mean(0)
        reach = setting.reach / setting.units + shift
        search = _Capped(pool, reach, max(OFFSPRING * count, m))
        history = History.start(pool.best(starts), pool)
        self._descent.begin(pool, setting.sigma, np.ones(m))
        for _ in range(setting.iterations):
            history = iterate(history, pool, self._descent, search, self._memory)
        new = pool.points(np.setdiff1d(history.front, starts))
        nearest = usable[(new[:, None] - points[usable]).norm(dim=2).argmin(1).tolist()]
        moved = [
            span.member(x, members.members[i].buffers) for x, i in zip(new, nearest, strict=True)
        ]
        return Moved(moved, self._descent.counts, own.used)
