"""The central run: one long training run at the front's centre, which tunes its hyperparameters.

It learns what the objectives share. All other runs descend from it, so that the weights between any
two members are good too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...base.kinds import Kind
from ...optim.hyperparameters import USUAL, Hyperparameters
from ...optim.scalarization import Scalarization
from ...optim.trainer import TrainingRun
from ...optim.weighting import Units
from ...sets.population import Population
from .. import targets
from ..proposer import Context, Proposer
from .dispatch import Dispatcher

# It takes this many training steps to tell two settings apart.
_SHORTEST = 100
# While the run has a larger share it gains so fast that a second one would only halve its pace.
_TUNING_SHARE = 0.55
# Factors on the learning rate and on the weight decay, tried in turn. One that wins is tried again.
_PERTURBATIONS = ((1, 3), (1 / 2, 1), (1, 1 / 3), (2, 1))
# The factor on a learning rate at which all runs diverge. One that far below the usual returns by
# its inverse.
_BACK_OFF = 1 / 4


class CentralState(NamedTuple):
    member: Population
    """Where the run has come to. It goes on from there even if that is dominated."""
    learning_rate: float
    weight_decay: float
    perturbation: int
    """Counts through the changes to those two."""
    spreads: Floats
    """The units of the constraints' elements."""
    multipliers: Floats
    """Those with which it ended, and all runs begin."""

    @classmethod
    def start(cls, member: Population, found: Hyperparameters, spreads: Floats) -> "CentralState":
        """A short range test may have been too wary, so a lowered rate first meets a higher one."""
        perturbation = -1 if found.learning_rate < USUAL.learning_rate else 0
        return cls(member, *found, perturbation, spreads, np.zeros_like(spreads))

    @property
    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(self.learning_rate, self.weight_decay)

    def perturbed(self, count: int) -> list[Hyperparameters]:
        """Return the next ``count`` settings to try beside the present one."""
        changes = [change for change in _PERTURBATIONS if self.weight_decay or change[1] == 1]
        if self.learning_rate <= _BACK_OFF * USUAL.learning_rate:
            changes[-1] = (1 / _BACK_OFF, 1)
        turns = range(self.perturbation, self.perturbation + count)
        return [self.hyperparameters.scaled(*changes[turn % len(changes)]) for turn in turns]


class CentralRun(Proposer):
    """Population-based training (Jaderberg et al., 2017), usually with a population of two."""

    kinds = (Kind.CENTRAL_RUN,)
    state: CentralState

    def __init__(
        self, dispatcher: Dispatcher, state: CentralState, tunes: bool, margin: float
    ) -> None:
        """A lower learning rate must win by this ``margin`` in φ."""
        self._dispatcher, self.state, self._tunes, self._margin = dispatcher, state, tunes, margin

    def wants(self, work: float, share: float) -> float:
        costs, copies = self._dispatcher.costs, self._copies(share)
        return copies * costs.of_run(max(work / copies, _SHORTEST, costs.interval))

    def plan(
        self, merit: Scalarization, steps: float, context: Context, rate: float = 1.0
    ) -> TrainingRun:
        """Return a run with its multipliers and settings, but this factor on the learning rate."""
        state = self.state
        hyperparameters = state.hyperparameters.scaled(rate=rate)
        units = Units(context.normalization.width, state.spreads)
        return self._dispatcher.plan(merit, hyperparameters, steps, units, state.multipliers)

    def __call__(self, context: Context) -> Iterator[Population]:
        state, copies = self.state, self._copies(context.allotment.share)
        merit = targets.centre(context.normalization.ideal, context.normalization.scale)
        steps = self._dispatcher.costs.steps_within(context.allotment.work / copies)
        run = self.plan(merit, steps, context)
        # It goes on from its own weights, unless the centre is now elsewhere on the trade-off.
        if (run.start.values <= state.member.values).all() or not state.member.feasible:
            run = run._replace(start=state.member)
        trials = [state.hyperparameters, *state.perturbed(copies - 1)]
        runs = [run._replace(hyperparameters=trial) for trial in trials]
        results = self._dispatcher.train(runs, context.front)
        ends = Population.join(one.scored.last() for one in results)
        if len(ends) == copies:
            self.state = self._best_of(trials, ends, [x.multipliers for x in results], merit)
        yield Population.join(one.scored for one in results)

    def _copies(self, share: float) -> int:
        tuning = self._tunes and share < _TUNING_SHARE
        return max(self._dispatcher.problem.ranks.size, 2 if tuning else 1)

    def _best_of(
        self,
        trials: list[Hyperparameters],
        ends: Population,
        multipliers: list[Floats | None],
        merit: Scalarization,
    ) -> CentralState:
        state = self.state
        with np.errstate(all="ignore"):
            phi = merit(ends.values)[0] + ends.violation / state.spreads.max(initial=1e-300)
        phi = np.where(np.isfinite(ends.values).all(1), phi, np.inf)
        phi += self._margin * np.array([x.learning_rate < state.learning_rate for x in trials])
        if phi[best := int(phi.argmin())] == np.inf:
            return state._replace(**state.hyperparameters.scaled(rate=_BACK_OFF)._asdict())
        perturbation = state.perturbation + (best - 1 if best else len(trials) - 1)
        member, own = ends.rows(np.array([best])), multipliers[best]
        assert own is not None
        return CentralState(member, *trials[best], perturbation, state.spreads, own)
