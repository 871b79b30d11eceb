"""The central run: one long training run at the front's centre, which tunes its hyperparameters.

It learns what the objectives share. All other runs descend from it, so that the weights between any
two members are good too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...base.kinds import Kind
from ...loading.batch import Place
from ...optim.hyperparameters import OWN_EXPONENT, USUAL, WHITENING, Hyperparameters
from ...optim.minibatch import FRESH, OptimizerState
from ...optim.scalarization import Scalarization
from ...optim.trainer import Trained, TrainingRun
from ...optim.weighting import Units
from ...sets.normalization import Normalization
from ...sets.population import Population
from .. import targets
from ..proposer import Context, Proposer
from .dispatch import Dispatcher

# It takes this many training steps to tell two settings apart.
_SHORTEST = 100
# While the run has a larger share it gains so fast that a second one would only halve its pace.
_TUNING_SHARE = 0.55
# On new rows a lower learning rate nearly always looks a little better over a short run, but it
# learns less later. It must win by this share of the objectives' ranges.
_LOWER_RATE_MARGIN = 0.002
# The centre has moved elsewhere on the trade-off if a parent is better by this share of the ranges.
# A smaller lead the run makes up for, since it keeps its optimizer's state and its long mean.
_ELSEWHERE = 0.03
# Factors on the learning rate and on the weight decay, tried in turn after the other exponent.
_PERTURBATIONS = ((1, 3), (1 / 2, 1), (1, 1 / 3), (2, 1))
# The factor on a learning rate at which all runs diverge. One that far below the usual returns by
# its inverse.
_BACK_OFF = 1 / 4
# A first turn overfits at once if its second half loses this share of what its first gained. It is
# made again with that factor, down to this rate, and tuning goes on with the weight decay.
_OVERFITTED, _LOWEST_RETRY, _NEXT_AFTER_RETRY = 0.05, 1e-4, 1


class CentralState(NamedTuple):
    member: Population
    """The mean of the run's iterates. It goes on even if that is dominated."""
    hyperparameters: Hyperparameters
    perturbation: int
    """Counts through the changes to those."""
    spreads: Floats
    """The units of the constraints' elements."""
    multipliers: Floats
    """Those with which it ended, and all runs begin."""
    place: Place
    """In the data. Other runs read on from there, and it then reads the same rows."""
    optimizer: OptimizerState
    retry: Population
    """The given member to begin anew from. It is dropped once a turn has not overfitted at once."""

    @classmethod
    def start(
        cls,
        member: Population,
        given: Population,
        found: Hyperparameters,
        spreads: Floats,
        place: Place,
    ) -> "CentralState":
        """A short range test may have been too wary, so a lowered rate first meets a higher one."""
        perturbation = -1 if found.learning_rate < USUAL.learning_rate else 0
        multipliers = np.zeros_like(spreads)
        return cls(member, found, perturbation, spreads, multipliers, place, FRESH, given)

    def perturbed(self, count: int) -> list[Hyperparameters]:
        """Return the next ``count`` settings to try beside the present one."""
        present, changes = self.hyperparameters, list(_PERTURBATIONS)
        if present.learning_rate <= _BACK_OFF * USUAL.learning_rate:
            changes[-1] = (1 / _BACK_OFF, 1)
        whitens = present.exponent == WHITENING
        other = present._replace(exponent=OWN_EXPONENT if whitens else WHITENING)
        trials = [other, *(present.scaled(*change) for change in changes)]
        trials = [trial for trial in trials if trial != present]
        turns = range(self.perturbation, self.perturbation + count)
        return [trials[turn % len(trials)] for turn in turns]


class CentralRun(Proposer):
    """Population-based training (Jaderberg et al., 2017), usually with a population of two."""

    kinds = (Kind.CENTRAL_RUN,)
    state: CentralState

    def __init__(
        self, dispatcher: Dispatcher, state: CentralState, tunes: bool, may_overfit: bool
    ) -> None:
        self._dispatcher, self.state = dispatcher, state
        self._tunes, self._may_overfit = tunes, may_overfit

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
        merit, ranges = _centre(context.normalization)
        steps = self._dispatcher.costs.steps_within(context.allotment.work / copies)
        run = self.plan(merit, steps, context)
        own, best = merit(np.vstack([state.member.values, run.start.values]))[0]
        if state.member.feasible and own - best > _ELSEWHERE * ranges and not state.retry:
            run = run._replace(place=state.place, state=FRESH)
        else:
            run = run._replace(start=state.member, place=state.place, state=state.optimizer)
        trials = [state.hyperparameters, *state.perturbed(copies - 1)]
        runs = [run._replace(hyperparameters=trial) for trial in trials]
        results = self._dispatcher.train(runs, context.front)
        if all(one.scored for one in results):
            self.state = self._after(runs, results, self._may_overfit * _LOWER_RATE_MARGIN * ranges)
        yield Population.join(one.scored for one in results)

    def _copies(self, share: float) -> int:
        if not self._dispatcher.tunable:
            return 1
        tuning = self._tunes and not self.state.retry and share < _TUNING_SHARE
        return max(self._dispatcher.problem.ranks.size, 2 if tuning else 1)

    def _best_of(self, runs: list[TrainingRun], ends: Population, margin: float) -> int | None:
        """Return the run that ended best, or None if all have diverged."""
        rates = np.array([run.hyperparameters.learning_rate for run in runs])
        with np.errstate(all="ignore"):
            phi = runs[0].scalarization(ends.values)[0] + margin * (rates < rates[0])
            phi += ends.violation / self.state.spreads.max(initial=1e-300)
        finite = np.isfinite(ends.values).all(1) & np.isfinite(phi)
        return int(np.where(finite, phi, np.inf).argmin()) if finite.any() else None

    def _after(
        self, runs: list[TrainingRun], results: list[Trained], margin: float
    ) -> CentralState:
        """Go on with the copy that ended best."""
        state, ends = self.state, Population.join(one.scored.last() for one in results)
        if (best := self._best_of(runs, ends, margin)) is None:
            lower = state.hyperparameters.scaled(rate=_BACK_OFF)
            return state._replace(hyperparameters=lower, optimizer=FRESH)
        run, won = runs[best], results[best]
        assert won.multipliers is not None and won.place is not None
        # A change that won is tried again, unless that would undo it.
        switched = run.hyperparameters.exponent != state.hyperparameters.exponent
        state = state._replace(
            member=won.scored.last(),
            hyperparameters=run.hyperparameters,
            perturbation=state.perturbation + (best - 1 + switched if best else len(runs) - 1),
            multipliers=won.multipliers,
            place=won.place,
            optimizer=won.state,
            retry=state.retry.emptied(),
        )
        overfits = self._may_overfit and won.scored.feasible
        return self._after_setback(state, run, won.scored) if overfits else state

    def _after_setback(
        self, state: CentralState, run: TrainingRun, scored: Population
    ) -> CentralState:
        """Go back if the ``run`` has got worse on the validation rows."""
        merit, parents, retry = run.scalarization, self._dispatcher.parents, self.state.retry
        before, *phi = merit(np.vstack([run.start.values, scored.finite().values]))[0]
        lower = state.hyperparameters.scaled(rate=_BACK_OFF)._replace(exponent=OWN_EXPONENT)
        if retry and np.argmin(phi) + 1 < len(phi) / 2 and lower.learning_rate > _LOWEST_RETRY:
            if phi[-1] - min(phi) <= _OVERFITTED * (merit(retry.values)[0][0] - min(phi)):
                return state
            # The best lies close to the start, where only shorter steps can find it.
            self._dispatcher.parents = parents.without(scored).without(run.start).merge(retry)
            anew = state._replace(member=retry, hyperparameters=lower, retry=retry)
            return anew._replace(optimizer=FRESH, perturbation=_NEXT_AFTER_RETRY)
        if phi[-1] <= before:
            return state
        return state._replace(member=parents.rows(merit.best_of(parents.values)), optimizer=FRESH)


def _centre(normalization: Normalization) -> tuple[Scalarization, float]:
    """Return φ, and how much of it the objectives' whole ranges are worth.

    Where the front is a small part of those, the minibatch noise may be as large as the front. A
    maximum would then swing from one objective to another, so it is smoothed towards a sum.
    """
    merit = targets.centre(normalization.ideal, normalization.scale)
    shares = normalization.scale / normalization.width
    smoother = merit._replace(inverse_smoothing=merit.inverse_smoothing * min(shares.min(), 1))
    return smoother, float(1 / shares.mean())
