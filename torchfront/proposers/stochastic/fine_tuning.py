"""Short training runs from the best member for an end or a gap of the front."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...base.kinds import Kind
from ...optim.scalarization import Scalarization
from ...optim.trainer import TrainingRun
from ...sets.member import Member
from ...sets.population import Population
from .. import targets
from ..proposer import Context, Proposer
from .central import CentralRun
from .dispatch import Dispatcher

# It takes this many training steps to reach a target.
_SHORTEST = 30
# The runs of a step. Beyond the most they grow longer instead, and below the fewest shorter.
_FEWEST, _MOST = 2, 6
# A step asks at least for the work of visiting two ends and a gap.
_WANTED = 3
# A target that waits is credited with this share of what the others gain meanwhile.
_WAITING_BONUS = 0.2
# Runs polish as well as move, so their learning rates go down to this share of the central one.
# The first run to a target has the full rate.
_LOWEST_RATE = 0.25
# The first run to an end has all the way to go, so it needs this many times the steps.
_FIRST_VISIT = 2
# A factor on a gap's inverse smoothing. Noise would swing a sharper maximum to and fro.
_GAP_SMOOTHING = 0.3
# The powers of ten between which an end's augmentation weight lies, in the first run to it and in
# later ones. On new rows an end gains from what the objectives share. On the training rows a first
# run must get past a range that the payoff table has far too short, as for a squared penalty.
_ON_NEW_ROWS = (-2, -2), (-2, -0.3)
_ON_TRAINING_ROWS = (-5, -5), targets.END_AUGMENTATION
# Under constraints, a target is stuck if it promises less than this share of the volume. This share
# of its runs then start with their heads multiplied by up to this factor.
_STUCK, _RESCALED, _MOST_RESCALING = 1e-4, 0.5, 3


class FineTuningState(NamedTuple):
    gains: Floats
    """What a run to each objective's end, and one to a gap, may gain; infinite until tried."""


class FineTuning(Proposer):
    """Each run goes to the target that has gained most lately, as in a greedy bandit."""

    kinds = (Kind.FINE_TUNING,)
    state: FineTuningState

    def __init__(
        self,
        dispatcher: Dispatcher,
        central: CentralRun,
        may_overfit: bool,
        state: FineTuningState | None,
    ) -> None:
        self._dispatcher, self._central, self._m = (
            dispatcher,
            central,
            len(dispatcher.problem.names),
        )
        self._powers = _ON_NEW_ROWS if may_overfit else _ON_TRAINING_ROWS
        self.state = state or FineTuningState(np.full(self._m + 1, np.inf))
        steps = _FIRST_VISIT * _SHORTEST if np.isinf(self.state.gains[:-1]).any() else _SHORTEST
        self._shortest = max(steps, dispatcher.costs.interval)

    def wants(self, work: float, share: float) -> float:
        costs = self._dispatcher.costs
        steps = max(work, _WANTED * max(_SHORTEST, costs.interval))
        count = math.prod(self._size(steps / self._shortest))
        return count * costs.of_run(max(steps / count, self._shortest))

    def __call__(self, context: Context) -> Iterator[Population]:
        costs, work = self._dispatcher.costs, context.allotment.work
        batches, size = self._size(work / costs.of_run(self._shortest))
        steps, normalization = costs.steps_within(work / batches / size), context.normalization
        # An estimated range is short if the payoff table's runs were, so ends may go well beyond.
        far = normalization.reach + (0 if normalization.given else normalization.width)
        wide = context._replace(normalization=replace(normalization, reference=far))
        volume = wide.normalization.volume
        for _ in range(batches):
            gains, front = self.state.gains, context.front
            chosen = np.resize(np.argsort(-gains, kind="stable"), size)
            first = gains[chosen] == np.inf
            runs = []
            for target, is_first in zip(chosen.tolist(), first.tolist(), strict=True):
                rate = 1.0 if is_first else _LOWEST_RATE ** context.rng.random()
                merit = self._merit(target, is_first, context, wide)
                run = self._central.plan(merit, steps, context, rate)
                stuck = self._dispatcher.problem.constraints and gains[target] < _STUCK
                runs.append(self._rescaled(run, context.rng) if stuck else run)
            found = [one.scored for one in self._dispatcher.train(runs, front)]
            after = np.array([volume(np.vstack([front.values, one.values])) for one in found])
            gained = (after - volume(front.values)).clip(min=0)
            gains = gains + _WAITING_BONUS * gained.mean() + 1e-12
            gains[chosen] = gained
            self.state = FineTuningState(gains)
            yield Population.join(found)

    def _rescaled(self, run: TrainingRun, rng: np.random.Generator) -> TrainingRun:
        """Now and then, start with larger heads, which sharpen a classifier.

        A limit on a rate, such as a precision, costs least at a sharp threshold. The way there is a
        narrow valley along the limit, on which minibatch steps make little headway.
        """
        if rng.random() > _RESCALED:
            return run
        (point, buffers), factor = run.start.members[0], _MOST_RESCALING ** rng.random()
        pieces = self._dispatcher.problem.function.split(point := point.clone())
        for i in run.origin.heads:
            pieces[i].mul_(factor)
        return run._replace(start=replace(run.start, members=[Member(point, buffers)]))

    def _size(self, runs: float) -> tuple[int, int]:
        """Return the number of batches for about so many ``runs``, and how many are in each."""
        count, ranks = round(np.clip(runs, _FEWEST, _MOST)), self._dispatcher.problem.ranks
        # Of the m ends and a gap, a batch leaves out at least the target that promises least.
        size = min(self._dispatcher.costs.together, self._m, count)
        size = ranks.size * math.ceil(size / ranks.size)
        return max(1, round(count / size)), size

    def _merit(self, target: int, first: bool, context: Context, wide: Context) -> Scalarization:
        """Head for the end of objective ``target``, or after the last objective for a gap."""
        if target < self._m:
            return targets.ends(1, target, wide.normalization, context.rng, self._powers[not first])
        parents = context.inside(self._dispatcher.parents)
        merit = targets.gaps(1, parents.values, wide.normalization, context.rng)
        return merit._replace(inverse_smoothing=_GAP_SMOOTHING * merit.inverse_smoothing)
