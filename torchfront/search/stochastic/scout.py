"""Stochastic scouts: they train members as the model is written, and are scored on the way."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, to_host
from ...base.box import Box
from ...base.budget import Budget
from ...evaluation.evaluator import Evaluator
from ...evaluation.redraw import Redraw
from ...loading.batch import Batch
from ...loading.data import Data
from ...models.function import Function
from ...models.lockstep import Lockstep
from ...models.norms import Refit
from ...sets.dominance import covered, nondominated
from ...sets.member import Member
from ...sets.population import Population
from ..aim import Aim
from .costs import Costs
from .level import Level
from .optimizer import Optimizer, large_tables
from .origin import Origin
from .prices import Prices
from .secant import Secant
from .steps import Rates


class Launch(NamedTuple):
    """Where a scout starts, what it descends, and how."""

    start: Population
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
    checks: Population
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
        costs: Costs,
        judge: Evaluator,
        box: Box,
        budget: Budget,
        vmap_from: float,
        redraw: Redraw | None,
    ) -> None:
        """It trains on ``data``, or on a new draw in each stretch, and the ``judge`` scores it.

        Teams of ``vmap_from`` scouts or more run under vmap.
        """
        self._function, self._data, self._costs, self._judge = function, data, costs, judge
        self._box, self._budget, self._refit = box, budget, Refit(function, data)
        self._secant = Secant(function, costs.sample, box, budget)
        self._tables, self._vmap_from, self._redraw = large_tables(function), vmap_from, redraw
        self._skips_undefined = False
        """Set by the first batch that leaves an output undefined. On others it changes nothing."""

    def run(self, launches: Sequence[Launch]) -> list[Outcome]:
        """Train on this rank, in lockstep. The launches differ only in start, aim and rates."""
        parts = np.array_split(
            range(len(launches)), math.ceil(len(launches) / self._costs.lockstep)
        )
        return [one for part in parts for one in self._team([launches[i] for i in part])]

    def check(self, members: list[Member], seed: int) -> Outcome:
        """Make a check of members whose weights never ran, on this rank, until the deadline."""
        checks, size = [self._judge.score([])], self._costs.checked_together
        for first in range(0, len(members), size):
            if self._budget.late():
                break
            checks.append(self._checked(members[first : first + size], seed))
        return Outcome(Population.join(checks))

    def project(self, outcome: Outcome, front: Population, scales: Tensor, seed: int) -> Outcome:
        """Move onto their limits the checks that would otherwise be worth a place in ``front``."""
        checks, trials, jacobians = outcome.checks, 0, 0
        if checks.feasible:
            return outcome

        def check(member: Member) -> Population:
            nonlocal trials
            trials += 1
            return self._checked([member], seed)

        worthy = np.isfinite(checks.outputs).all(1)
        worthy[worthy] = nondominated(checks.values[worthy])
        if front.feasible:
            worthy &= ~covered(checks.values, by=front.values)
        found = [checks.rows(row) for row in np.arange(len(checks))[:, None]]
        for i in np.flatnonzero(worthy):
            found[i], turns = self._secant(found[i], scales, check, seed)
            jacobians += turns
        return outcome._replace(checks=Population.join(found), trials=trials, jacobians=jacobians)

    def _checked(self, members: list[Member], seed: int) -> Population:
        members = [self._refit(member, seed) for member in members]
        return self._judge.tabulate(members, self._judge.measure(members))

    def _team(self, launches: list[Launch]) -> list[Outcome]:
        if len(launches) >= self._vmap_from:
            try:
                return self._train(launches, vectorized=True)
            except RuntimeError as error:  # Some batches may take a path that vmap refuses.
                if "vmap" not in str(error) and "functorch" not in str(error):
                    raise
        return self._train(launches, vectorized=False)

    def _train(self, launches: list[Launch], vectorized: bool) -> list[Outcome]:
        """Train in stretches, each of which ends in a check. The deadline ends one early."""
        function, first, size = self._function, launches[0], len(launches)
        starts, rates = Population.join(x.start for x in launches), [x.rates for x in launches]
        points, buffers = zip(*starts.members, strict=True)
        optimizer = Optimizer(
            torch.stack(points), rates, first.origin, function, self._box, self._tables
        )
        level, prices = self._level(launches, starts)
        checks, done, count = [starts.emptied()], 0, self._costs.checks(first.steps)
        for check in range(count):
            steps, seed = first.steps * (check + 1) // count - done, first.seed + check
            data = self._redraw((checks[-1] or starts).members[0]) if self._redraw else self._data
            with data.epochs(seed) as batches, function.open(seed, training=True):
                team = Lockstep(function, optimizer.weights, buffers, vectorized)
                if not (taken := self._descend(team, optimizer, level, islice(batches, steps))):
                    break
                done, buffers = done + taken, tuple(team.own_buffers())
            if not self._skips_undefined and level.saw_undefined():
                self._skips_undefined = True
                return self._train(launches, vectorized)
            means = map(self._box.clamp, optimizer.means())
            checks.append(self._checked(list(map(Member, means, buffers)), seed))
            level.correct(checks[-1].outputs)
        found, multipliers = Population.join(checks), [x.multipliers for x in launches]
        multipliers = list(to_host(prices.multipliers)) if prices else multipliers
        rows = np.arange(len(found)).reshape(-1, size).T
        return [Outcome(found.rows(rows[i]), done, multipliers[i]) for i in range(size)]

    def _level(self, launches: list[Launch], starts: Population) -> tuple[Level, Prices | None]:
        first, constraints, prices = launches[0], self._judge.constraints, None
        ranges, spreads = np.split(first.spreads, [len(self._judge.names)])
        like = first.origin.point.new_empty(0, dtype=self._function.dtype)
        if constraints and first.multipliers is not None:
            prices = Prices(constraints, spreads, np.array([first.multipliers] * len(starts)), like)
        aim = Aim.join([launch.aim for launch in launches])
        return Level(aim, prices, ranges, starts.outputs, like), prices

    def _descend(
        self, team: Lockstep, optimizer: Optimizer, level: Level, batches: Iterator[Batch]
    ) -> int:
        """Nothing here reads from the device, which can therefore run ahead of the host."""
        taken = 0
        for batch in batches:
            if self._budget.late():
                break
            optimizer.step(team.gradients(batch, level.weigh, self._skips_undefined))
            taken += 1
        return taken
