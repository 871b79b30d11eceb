"""The search of a run on minibatches or with noise, whose members move by training."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...base.arrays import Floats
from ...base.capacity import most_kept
from ...base.kinds import Kind
from ...optim.hyperparameters import FOR_HEADS
from ...optim.origin import Origin
from ...optim.trainer import Trainer
from ...sets.member import Member
from ...sets.normalization import Normalization
from ...sets.population import Population
from ..interpolation import Interpolation
from ..lexicographic import LexicographicEnds, LexicographicState, Refinement
from ..proposer import Context, Proposer
from ..scheduler import Scheduler, Share, divide
from ..search import Iteration, Search, SearchState
from .account import Account
from .central import CentralRun, CentralState
from .dispatch import Dispatcher
from .fine_tuning import FineTuning, FineTuningState
from .range_test import RangeTest
from .starts import Start, find_starts
from .subspace import SubspaceDescent
from .units import follow_noisy_front

# The central run may have to get worse before it gets better, and fine-tuning has to find out
# whether the front is wider than it looks. What the other two gain, the next run mostly overtakes.
_SHARES = {
    Kind.CENTRAL_RUN: Share(floor=0.3, credit=1.0),
    Kind.FINE_TUNING: Share(floor=0.2, credit=1.0),
    Kind.DESCENT: Share(floor=0.02, credit=0.2),
    Kind.INTERPOLATION: Share(floor=0.05, credit=0.2),
}
# A step's work, in training steps. Its upper limit keeps logs and checkpoints frequent.
_LEAST_WORK, _FEWEST_INTERVALS = 200, 3
_MOST_WORK, _MOST_EPOCHS = 800, 30
# The length of a run on a lexicographic end.
_REFINEMENT_STEPS = 100
# Half of a usual front, since interpolation makes up the rest.
_MOST_PARENTS = 50


class TrainingState(NamedTuple):
    """What the proposers of a stochastic run share."""

    origin: Tensor
    scales: Tensor
    heads: list[int]
    """See ``Origin``."""
    parents: Population
    """See ``Dispatcher``."""
    units: Floats
    """In which scalarizations compare the objectives."""
    work: float
    """Of all steps so far."""
    gains: Floats
    """The hypervolume that each kind of work gained per training step, in the last step."""

    @classmethod
    def first(cls, start: Start) -> "TrainingState":
        """Until gains have been measured, the central run gets all that the floors leave."""
        gains = np.array([float(kind is Kind.CENTRAL_RUN) for kind in _SHARES])
        return cls(*start.origin, start.parents, np.ones(start.parents.values.shape[1]), 0.0, gains)

    @property
    def start(self) -> Start:
        return Start(Origin(self.origin, self.scales, self.heads), self.parents)


class StochasticSearch(Search):
    def __init__(self, trainer: Trainer, iteration: Iteration, reserve: float = 0) -> None:
        """It leaves ``reserve`` evaluations for what follows the step."""
        problem, saved, settings = trainer.problem, iteration.saved, iteration.settings
        shapes = problem.function.layout.shapes if problem.function.layout else []
        # Only a network's matrices have room to overfit, and only validation rows show it.
        may_overfit = trainer.scorer is not problem and any(len(shape) > 1 for shape in shapes)
        self._account = Account(trainer.costs, problem.budget, reserve)
        own, central = saved.part(TrainingState), saved.part(CentralState)
        starts = [own.start] if own else find_starts(trainer, iteration.front)
        ends = saved.part(LexicographicState) or LexicographicState.of(starts[0].parents)
        self._own = own or TrainingState.first(starts[0])

        def range_test(start: Start) -> RangeTest:
            place = central and central.place
            dispatcher = Dispatcher(trainer, self._account, *start, place, iteration.rng)
            return RangeTest(dispatcher, iteration.reference, may_overfit)

        normalization, self._complete, found = saved.normalization, saved.complete, []
        test = range_test(starts[0])
        due = not saved.complete and test.is_affordable
        if due or normalization is None or central is None:
            findings = test.run(ends)
            found = [findings.found]
            for start in starts[1:] if may_overfit else ():
                if (other := range_test(start)).is_affordable:
                    found.append((second := other.run(ends)).found)
                    if second.beats(findings):
                        other.dispatcher.parents = other.dispatcher.parents.merge(starts[0].parents)
                        self._own, test, findings = TrainingState.first(start), other, second
            if due or normalization is None:
                normalization, self._complete = findings.normalization, findings.complete
                self.tabulated = True
            given = findings.centre, findings.start, findings.hyperparameters, findings.spreads
            central, ends = CentralState.start(*given, test.dispatcher.place), findings.ends
            self._own = self._own._replace(units=normalization.width)

        self._dispatcher = test.dispatcher
        tunes = Kind.TUNING in settings.kinds
        self._central = CentralRun(self._dispatcher, central, tunes, may_overfit)
        fine_tuning = saved.part(FineTuningState)
        self._fine_tuning = FineTuning(self._dispatcher, self._central, may_overfit, fine_tuning)
        descent = SubspaceDescent(self._dispatcher, settings, iteration.sigma)
        self._descent, cost = descent, trainer.costs.score.work
        interpolation = Interpolation(
            self.score, cost, problem.box, lambda: self._dispatcher.parents
        )
        work, front = trainer.costs.of_run(_REFINEMENT_STEPS), iteration.front.merge(*found)
        self._ends = LexicographicEnds(
            problem,
            partial(_refined, self._dispatcher, self._central),
            work,
            ends,
            front,
            normalization,
        )
        ours = [self._ends, self._central, self._fine_tuning, descent, interpolation]

        self._gains = dict(zip(_SHARES, self._own.gains.tolist(), strict=True))
        shares = divide({x: _SHARES[x] for x in _SHARES if x in settings.kinds}, self._gains)
        most = max(_MOST_WORK, _MOST_EPOCHS * trainer.costs.epoch_steps)
        least = max(_LEAST_WORK, _FEWEST_INTERVALS * trainer.costs.interval)
        scheduler = Scheduler(shares, self._own.work, least, most)
        chosen = [proposer for proposer in ours if proposer.kinds[0] in settings.kinds]
        super().__init__(iteration, normalization, found, scheduler, chosen)

    @property
    def state(self) -> SearchState:
        own = self._own._replace(
            parents=self._dispatcher.parents.capped(
                min(most_kept(len(self._own.origin)), _MOST_PARENTS),
                self.normalization.cap_reference,
            ),
            work=self._own.work + self._account.work,
            gains=np.array([self._gains[kind] for kind in _SHARES]),
        )
        parts = own, self._central.state, self._fine_tuning.state, self._ends.state
        return SearchState(self.normalization, self._complete, parts)

    @property
    def trained(self) -> Population:
        """The central run's member, and then where the step's other runs ended, latest first."""
        centre = self._central.state.member
        ends = self._dispatcher.ends.without(centre)
        return Population.join([centre, ends.rows(np.arange(len(ends))[::-1])])

    @property
    def passes(self) -> float:
        """The step's work, in passes over the training rows."""
        return self._account.work / self._dispatcher.costs.training_pass.work

    def score(self, members: list[Member], front: Population, refit: bool) -> Population:
        return self._dispatcher.score(members, front, refit)

    def _turn(self, proposer: Proposer, context: Context) -> Iterator[Population]:
        dispatcher, before, spent = self._dispatcher, context.candidates.values, self._account.work
        was = self._central.state.member.values
        for found in proposer(context):
            if not proposer.kinds:  # Training goes on from the user's points, as from their start.
                dispatcher.parents = dispatcher.parents.merge(found)
            yield found
        self._gains |= dict.fromkeys(proposer.kinds, 0.0)
        if self._account.work == spent:
            return
        front, parents = context.candidates.values, dispatcher.parents.values
        visited = np.vstack([self._central.state.member.values, dispatcher.ends.values])
        self.normalization, units = follow_noisy_front(self.normalization, front, parents, visited)
        self._own = self._own._replace(units=units)
        # What the central run gains, later runs carry to all of the front, even if it is dominated.
        carried = before + (self._central.state.member.values - was)
        volume = self.normalization.volume
        gain = max(volume(front), volume(carried), volume(before)) - volume(before)
        self._gains |= dict.fromkeys(proposer.kinds, gain / (self._account.work - spent))

    def _finish(self, front: Floats) -> None:
        self.counts = self._descent.counts
        if self._scheduler.last:
            self._account.end_run(self._scheduler.wanted)

    def _affordable(self) -> float:
        if not self._descent.waiting:  # Interpolation stops by itself where the evaluations do.
            return self._account.work_in_time
        held = self._descent.held / self._dispatcher.costs.training_step.evaluations
        return min(self._account.steps_in_evaluations() - held, self._account.work_in_time)

    def _for_proposers(self) -> Normalization:
        return replace(self.normalization, scale=self._own.units)


def _refined(
    dispatcher: Dispatcher, central: CentralRun, refinement: Refinement, context: Context
) -> Population:
    start, merit, work, rate, tensors = refinement
    run = central.plan(merit, dispatcher.costs.steps_within(work), context)
    base = FOR_HEADS if tensors else run.hyperparameters
    run = run._replace(start=start, hyperparameters=base.scaled(rate), moving=tensors)
    return dispatcher.train([run], context.front)[0].scored
