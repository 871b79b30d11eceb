"""One stochastic scout: it trains a member as the model is written, and is scored on the way."""

import math
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...evaluation.evaluator import Evaluator
from ...loading.loaders import Batch
from ...models.backends import Loop
from ...models.norms import Refit
from ...sets.member import Archive, Member
from ..aim import Aim
from .shampoo import Rates, Shampoo

_SMOOTHING = 0.9
# One call of a model takes about as long as this much work; see ``choose_backend``.
_CALL_WORK = 100_000
_MOST_CHECKS, _SHORTEST_STRETCH = 5, 20
# Training steps between two checks, for each step that a check costs.
_STEPS_PER_CHECK_STEP = 6


class Launch(NamedTuple):
    """Where a scout starts, what it descends, and how."""

    start: Archive
    aim: Aim
    rates: Rates
    steps: int
    seed: int


class Outcome(NamedTuple):
    checks: Archive
    """The scout's averaged weights at each check, as the judge scored them."""
    steps: int


class Scout:
    """Trains on ``evaluator``'s data. The ``judge`` scores: that evaluator, or the validator."""

    def __init__(self, evaluator: Evaluator, judge: Evaluator) -> None:
        self._evaluator, self._judge = evaluator, judge
        self._refit = Refit(evaluator.function, evaluator.data)
        data = evaluator.data
        self.epoch_steps, rows = data.epoch_size
        self._batch_share = (data.batch_size or rows / self.epoch_steps) / rows
        # The evaluator's work is that of a batch that scores, which may be all rows.
        self._step_work = evaluator.work * (1 if data.in_batches else self._batch_share)
        passes = self._refit.passes(evaluator.function.written)
        self.step_evaluations = 2 * self._batch_share
        self.check_evaluations = passes * self._batch_share + (judge is evaluator)
        self.check_steps = passes / 3 + self.steps_to_score(judge)
        """The time of one check, in training steps."""
        self.shortest_stretch = max(
            _SHORTEST_STRETCH,
            math.ceil(_STEPS_PER_CHECK_STEP * self.check_steps),
            1 if data.shuffles else self.epoch_steps,
        )
        """The fewest steps between two checks. Each stretch begins an epoch anew."""

    def steps_to_score(self, scorer: Evaluator) -> float:
        """Estimate the time to score one member, in training steps of three passes each."""
        calls = scorer.data.epoch_size[0] if scorer.data.in_batches else 1
        return calls * (scorer.work + _CALL_WORK) / (3 * (self._step_work + _CALL_WORK))

    def checks(self, steps: int) -> int:
        return min(max(steps // self.shortest_stretch, 1), _MOST_CHECKS)

    def run(self, launch: Launch) -> Outcome:
        """Carry out a launch on this rank. At the deadline it makes a last check and returns."""
        evaluator, (member,) = self._evaluator, launch.start.members
        function, buffers = evaluator.function, member.buffers
        optimizer = Shampoo(member.point, function, evaluator.box, launch.rates)
        level = _Level(launch.aim, launch.start.values[0])
        checks, done, count = [launch.start.emptied()], 0, self.checks(launch.steps)
        for check in range(count):
            steps, seed = launch.steps * (check + 1) // count - done, launch.seed + check
            with evaluator.data.epochs(seed) as batches, function.open(seed, training=True):
                function.bind_buffers(buffers)
                taken = self._descend(optimizer, level, islice(batches, steps))
                if taken == 0:
                    break
                done, buffers = done + taken, function.own_buffers()
                mean = Member(evaluator.box.clamp(optimizer.mean.clone()), buffers)
                member = self._refit(mean, batches)
            checks.append(self._scored(member))
            level.correct(checks[-1].values[0])
        return Outcome(Archive.join(checks), done)

    def check(self, members: list[Member], seed: int) -> Outcome:
        """Make a check of members whose weights never ran, on this rank, until the deadline."""
        on_time = takewhile(lambda _: not self._evaluator.budget.late, members)
        nothing = Archive((), np.empty((0, len(self._evaluator.function.names))))
        checks = [self._scored(self._refit.apart(member, seed)) for member in on_time]
        return Outcome(Archive.join([nothing, *checks]), 0)

    def _scored(self, member: Member) -> Archive:
        return Archive((member,), self._judge.measure([member]))

    def _descend(self, optimizer: Shampoo, level: "_Level", batches: Iterator[Batch]) -> int:
        loop, taken = Loop(self._evaluator.function), 0
        leaves = loop.leaves(optimizer.point)
        for batch in batches:
            if self._evaluator.budget.late:
                break
            values, gradient = loop.gradient(leaves, batch, level.weigh)
            if math.isfinite(gradient.square().sum()):
                optimizer.step(gradient)
            elif np.isfinite(values).all():  # A slope is infinite, as that of sqrt is at 0.
                optimizer.step(gradient.nan_to_num_(0, 0, 0))
            taken += 1
        return taken


class _Level:
    """An estimate of the judge's values at the scout's weights, by which it aims.

    It is the last check, plus the change of the batches' running mean since. One batch would be too
    noisy, and training values are in any case not those of eval mode or of other rows.
    """

    def __init__(self, aim: Aim, start: Floats) -> None:
        self._aim, self._checked = aim, start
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
        return self._aim(level[None])[1][0] * defined

    def correct(self, values: Floats) -> None:
        if np.isfinite(values).all():
            self._checked, self._mean_at_check = values, self._mean
