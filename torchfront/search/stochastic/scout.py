"""One stochastic scout: it trains a member as the model is written, and is scored on the way."""

import math
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...base.arrays import Floats
from ...base.box import Box
from ...base.budget import Budget
from ...evaluation.evaluator import Evaluator
from ...loading.batch import Batch
from ...loading.data import Data
from ...models.backends import Loop
from ...models.function import Function
from ...models.norms import Refit
from ...sets.dominance import covered, nondominated
from ...sets.member import Archive, Member
from ..aim import Aim
from .origin import Origin
from .prices import Prices
from .secant import Secant
from .shampoo import Rates, Shampoo

# Scouts aim by a mean over about ten batches.
_SMOOTHING = 0.9
# That mean lags, and a stiff price on it would swing. So the present batch has this share too.
_LEAD = 0.5


class Launch(NamedTuple):
    """Where a scout starts, what it descends, and how."""

    start: Archive
    origin: Origin
    aim: Aim
    rates: Rates
    steps: int
    seed: int
    spreads: Floats
    """The objectives' ranges, and then the units of the constraints' elements."""
    multipliers: Floats | None
    """None for a scout that ignores the constraints."""


class Outcome(NamedTuple):
    checks: Archive
    """The scout's averaged weights at each check, as the judge scored them."""
    steps: int = 0
    multipliers: Floats | None = None
    trials: int = 0
    """Further checks, which projections made."""
    jacobians: int = 0
    """Those that projections took on the sample."""


class Scout:
    def __init__(
        self,
        function: Function,
        data: Data,
        sample: Data,
        judge: Evaluator,
        box: Box,
        budget: Budget,
    ) -> None:
        """It trains on ``data``, and the ``judge`` scores its checks."""
        self._function, self._data, self._judge = function, data, judge
        self._box, self._budget, self._refit = box, budget, Refit(function, data)
        self._secant = Secant(function, sample, box, budget)

    def run(self, launch: Launch, count: int) -> Outcome:
        """Train on this rank, with ``count`` checks. The deadline brings the last one forward."""
        (member,) = launch.start.members
        function, buffers = self._function, member.buffers
        optimizer = Shampoo(member.point, launch.origin, function, self._box, launch.rates)
        ranges, spreads = np.split(launch.spreads, [len(self._judge.names)])
        given = launch.multipliers
        prices = None if given is None else Prices(self._judge.constraints, spreads, given)
        level = _Level(launch.aim, prices, ranges, launch.start.outputs[0])
        checks, done = [launch.start.emptied()], 0
        for check in range(count):
            steps, seed = launch.steps * (check + 1) // count - done, launch.seed + check
            with self._data.epochs(seed) as batches, function.open(seed, training=True):
                function.bind_buffers(buffers)
                taken = self._descend(optimizer, level, islice(batches, steps))
                if taken == 0:
                    break
                done, buffers = done + taken, function.own_buffers()
            mean = Member(self._box.clamp(optimizer.mean.clone()), buffers)
            checks.append(self._scored(self._refit(mean, seed)))
            level.correct(checks[-1].outputs[0])
        return Outcome(Archive.join(checks), done, prices.multipliers if prices else None)

    def check(self, members: list[Member], seed: int) -> Outcome:
        """Make a check of members whose weights never ran, on this rank, until the deadline."""
        on_time = takewhile(lambda _: not self._budget.late(), members)
        nothing = self._judge.score([])
        checks = [self._scored(self._refit(member, seed)) for member in on_time]
        return Outcome(Archive.join([nothing, *checks]))

    def project(self, outcome: Outcome, front: Archive, scales: Tensor, seed: int) -> Outcome:
        """Move onto their limits the checks that would otherwise be worth a place in ``front``."""
        checks, trials, jacobians = outcome.checks, 0, 0
        if checks.feasible:
            return outcome

        def check(member: Member) -> Archive:
            nonlocal trials
            trials += 1
            return self._scored(self._refit(member, seed))

        worthy = np.isfinite(checks.outputs).all(1)
        worthy[worthy] = nondominated(checks.values[worthy])
        if front.feasible:
            worthy &= ~covered(checks.values, by=front.values)
        found = [checks.rows(row) for row in np.arange(len(checks))[:, None]]
        for i in np.flatnonzero(worthy):
            found[i], turns = self._secant(found[i], scales, check, seed)
            jacobians += turns
        return outcome._replace(checks=Archive.join(found), trials=trials, jacobians=jacobians)

    def _scored(self, member: Member) -> Archive:
        return self._judge.archive([member], self._judge.measure([member]))

    def _descend(self, optimizer: Shampoo, level: "_Level", batches: Iterator[Batch]) -> int:
        loop, taken = Loop(self._function), 0
        leaves = loop.leaves(optimizer.point)
        for batch in batches:
            if self._budget.late():
                break
            values, gradient = loop.gradient(leaves, batch, level.weigh)
            if math.isfinite(gradient.square().sum()):
                optimizer.step(gradient)
            elif np.isfinite(values).all():  # A slope is infinite, as that of sqrt is at 0.
                optimizer.step(gradient.nan_to_num_(0, 0, 0))
            taken += 1
        return taken


class _Level:
    """An estimate of the judge's outputs at the scout's weights, by which it aims.

    It is the last check, plus the change of the batches' running mean since. One batch would be too
    noisy, and training values are in any case not those of eval mode or of other rows.
    """

    def __init__(self, aim: Aim, prices: Prices | None, ranges: Floats, start: Floats) -> None:
        self._aim, self._prices, self._ranges, self._checked = aim, prices, ranges, start
        self._mean, self._mean_at_check = np.full((2, len(start)), np.nan)
        self._count = 0

    def weigh(self, values: Floats) -> Floats:
        """Return the aim's weights for a batch; an objective that it leaves undefined gets none."""
        drift = self._mean - self._mean_at_check
        level = self._checked + np.where(np.isnan(drift), 0, drift)
        defined, self._count = np.isfinite(values), self._count + 1
        rate = max(1 / self._count, 1 - _SMOOTHING)
        moved = np.where(np.isnan(self._mean), values, self._mean + rate * (values - self._mean))
        self._mean = np.where(defined, moved, self._mean)
        if self._count <= 1 / (1 - _SMOOTHING):
            self._mean_at_check = self._mean
        m = self._aim.target.shape[1]
        weights = self._aim(level[None, :m])[1][0]
        if len(level) > m:
            ahead = np.nan_to_num(values - self._mean, nan=0, posinf=0, neginf=0)
            pull, elements = weights @ self._ranges, (level + _LEAD * ahead)[m:]
            prices = self._prices(elements, pull) if self._prices else np.zeros_like(elements)
            weights = np.concatenate([weights, prices])
        return weights * defined

    def correct(self, values: Floats) -> None:
        if np.isfinite(values).all():
            self._checked, self._mean_at_check = values, self._mean
