"""The first short runs, which fill the payoff table and find a learning rate that works."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...optim.hyperparameters import FOR_HEADS, USUAL, WHITENING, Hyperparameters
from ...optim.scalarization import Scalarization
from ...optim.weighting import Units, spreads
from ...sets.dominance import nondominated
from ...sets.normalization import Normalization
from ...sets.population import Population
from .. import targets
from ..lexicographic import LexicographicState
from ..payoff import PayoffTable
from .dispatch import Dispatcher

# Enough training steps to show an objective's scale, and whether a learning rate is too high.
_STEPS = 20
# A trained model needs a lower rate. Each try takes a quarter, and all span five decades.
_RETREAT, _TRIES = 1 / 4, 9
# Over a short run a lower rate nearly always looks a little better. It must win by this share of
# the objectives' ranges.
_MARGIN = 0.05
# With fewer rows than this, whitening overfits.
_WHITENING_ROWS = 1000
# New heads are to converge, so they get this many steps, in up to this share of the budget.
_HEAD_STEPS, _HEAD_SHARE = 120, 1 / 2
# The other runs take about this share of the budget at most. Usually this many are at the centre.
_BUDGET_SHARE, _CENTRAL_RUNS = 1 / 3, 3
# An objective that has changed by less than this share of its value has stayed level.
_UNMOVED = 0.02
# A run on one objective is doubled in length, up to this often, while some range grows by this
# factor and the objective falls by this share of its size.
_MOST_DOUBLINGS, _WIDENING, _FALLING = 5, 1.5, 0.2
# An objective explodes if its rise grows by this factor in two intervals in a row.
_EXPLOSION = 30


class Findings(NamedTuple):
    normalization: Normalization
    hyperparameters: Hyperparameters
    centre: Population
    """Where the central run sets out."""
    start: Population
    """The given member that it came from, if a lower rate from there might overfit less."""
    spreads: Floats
    """The units of the constraints' elements."""
    found: Population
    ends: LexicographicState
    complete: bool
    """Whether the budget allowed runs of their full length."""

    def beats(self, other: "Findings") -> bool:
        """Whether the objectives' best values are clearly lower than in another test's table."""
        ours, theirs = self.normalization, other.normalization
        return bool(((ours.ideal - theirs.ideal) / theirs.unit).sum() < -_MARGIN)


class RangeTest:
    def __init__(self, dispatcher: Dispatcher, reference: Floats | None, may_overfit: bool) -> None:
        self.dispatcher, self._account, self._reference = dispatcher, dispatcher.account, reference
        self._start = self._seen = dispatcher.parents
        values = self._start.values
        self._best, self._table = values.min(0), PayoffTable(values)
        self._paths = list(values[values.argmin(0), None])
        """For each objective, the values along the runs that descended it alone."""
        self._may_overfit = may_overfit
        self._tries = _TRIES if dispatcher.tunable else 1
        self._sizes = np.where(self._best != 0, np.abs(self._best), 1)

    @property
    def is_affordable(self) -> bool:
        return self._steps() == _STEPS

    def run(self, ends: LexicographicState) -> Findings:
        first = self._descend_each(USUAL.scaled(decay=self._may_overfit))
        complete = self.is_affordable
        far = self._lengthen(first) if self._reference is None else None
        ends = self._fit_heads(ends)
        hyperparameters, centre = self._fit_rate(first)
        # If a long run on one objective had the final learning rate, the central run goes on from
        # there: it has trained for more steps than the short runs at the centre.
        centre = far if far and hyperparameters == first else centre
        # Weights from separate runs do not interpolate, so all later runs descend from the centre.
        self.dispatcher.parents = self._start.merge(centre.without(self._start))
        best = self._seen.constraints[nondominated(self._seen.values)]
        elements = np.vstack([self._start.constraints, best[np.isfinite(best).all(1)]])
        units = spreads(self.dispatcher.problem.constraints, elements)
        complete &= not self.dispatcher.problem.budget.exhausted
        rows = self.dispatcher.problem.data.all_rows.epoch_size[1]
        if self._may_overfit and rows >= _WHITENING_ROWS:  # No short run could show that it pays.
            hyperparameters = hyperparameters._replace(exponent=WHITENING)
        normalization = self._normalization()
        merit = targets.centre(normalization.ideal, normalization.width)
        start = self._start.rows(merit.best_of(self._start.values))
        start = start if self._may_overfit and self.dispatcher.tunable else start.emptied()
        return Findings(
            normalization, hyperparameters, centre, start, units, self._seen, ends, complete
        )

    def _descend_each(self, hyperparameters: Hyperparameters) -> Hyperparameters:
        """Descend each objective alone, at falling rates until one falls or stays level."""
        level = self._best + _UNMOVED * np.abs(self._best)
        for _ in range(self._tries):
            ends = [
                self._descend(j, hyperparameters, self._steps(), self._start)
                for j in range(len(level))
            ]
            out_of_budget = self._steps() == 0
            if out_of_budget and not all(ends):
                # Half a table would give the objectives that had no run far too short a range.
                self._table = PayoffTable(self._start.values)
            harmless = any((end.values[:, j] < level[j]).any() for j, end in enumerate(ends))
            if harmless or (out_of_budget and not any(ends)):
                break
            # Even if there is no time to try it, a lower rate is better than one that did harm.
            hyperparameters = hyperparameters.scaled(rate=_RETREAT)
            if out_of_budget or not self._within_share(0):
                break
        return hyperparameters

    def _lengthen(self, hyperparameters: Hyperparameters) -> Population | None:
        """Descend further where that may widen the ranges. Return the last end that did.

        A penalty that starts near its best has its range where the others have stopped falling.
        """
        values, end = self._seen.values, None
        gains = self._best - values.min(0)
        unmoved = gains < _UNMOVED * np.abs(self._best)
        costly = (values[values.argmin(0)] - self._start.values.max(0) > gains).any(1)
        for j in np.flatnonzero((gains > 0) & (unmoved | costly)).tolist():
            for steps in _STEPS * 2 ** np.arange(1, _MOST_DOUBLINGS + 1):
                if not self._within_share(steps + _CENTRAL_RUNS * _STEPS):
                    break
                before, ranges = self._seen.values[:, j].min(), self._normalization().unit
                scored = self._descend(j, hyperparameters, steps, self._seen)
                if not (scored and (self._normalization().unit > _WIDENING * ranges).any()):
                    break
                end, path = scored.last(), np.r_[before, scored.values[:, j]]
                falls, least = -np.diff(path), path.min()
                speeding = len(falls) > 1 and falls[-1] > abs(falls[-2])
                size = min(self._best[j] - least, abs(least))  # What it has gained, or has left.
                if not (speeding or before - least > _FALLING * size):
                    break
        return end

    def _fit_heads(self, ends: LexicographicState) -> LexicographicState:
        """Train a new head before the backbone, which would else bend to suit a random one.

        That is linear probing and then fine-tuning (Kumar et al., 2022).
        """
        normalization = self._normalization()
        ends, _, due = ends.due(self.dispatcher.problem, self._seen, normalization.width)
        for j in np.flatnonzero(due).tolist():
            assert ends.unused is not None
            merit = targets.all_but(j, normalization.ideal, normalization.width)
            end = self._start.rows(self._start.values[:, j].argmin(keepdims=True))
            # A head's steps are quicker than others by an unknown factor, so the clock ends them.
            share = _HEAD_SHARE / due.sum()
            steps = int(min(share * self._account.steps_in_evaluations(), _HEAD_STEPS / due.sum()))
            with self.dispatcher.problem.budget.limited(share):
                found = self._train(merit, FOR_HEADS, steps, end, ends.unused[j])
            self._start = self._start.merge(found)
        return ends

    def _fit_rate(self, hyperparameters: Hyperparameters) -> tuple[Hyperparameters, Population]:
        """Lower the rate while that does better at the front's centre, where it must suit all.

        One objective alone bears a rate that wrecks the others.
        """
        normalization, steps = self._normalization(), self._steps()
        merit = targets.centre(normalization.ideal, normalization.scale)
        margin = _MARGIN * (normalization.width / normalization.scale).mean()
        start = self._start.rows(merit.best_of(self._start.values))
        best, least, (level,) = (hyperparameters, start), np.inf, merit(start.values)[0] + margin
        for _ in range(self._tries if steps else 0):
            if end := self._train(merit, hyperparameters, steps, self._start).last():
                (phi,) = merit(end.values)[0]
                if better := phi < least - margin:
                    best, least = (hyperparameters, end), phi
                # Until a run ends level with its start, two diverged ones may look alike.
                stable, overspent = least < level, not self._within_share(0)
                # A run that was cut short and changed hardly anything shows only noise.
                noise = steps < _STEPS and np.allclose(end.values, start.values, _UNMOVED, 0)
                if noise or (stable and overspent) or (not better and (stable or overspent)):
                    break
            hyperparameters = hyperparameters.scaled(rate=_RETREAT)
        self._table.enter("centre", merit, np.vstack([start.values, best[1].values]), None)
        return best

    def _descend(
        self, j: int, hyperparameters: Hyperparameters, steps: int, among: Population
    ) -> Population:
        merit = Scalarization.each_alone(self._sizes).rows(slice(j, j + 1))
        scored = self._train(merit, hyperparameters, steps, among)
        self._paths[j] = np.vstack([self._paths[j], scored.values])
        self._table.enter(j, merit, _before_explosion(self._paths[j]), j)
        return scored

    def _train(
        self,
        merit: Scalarization,
        hyperparameters: Hyperparameters,
        steps: int,
        among: Population,
        moving: list[int] | None = None,
    ) -> Population:
        """Make one run, and return its finite scores.

        It ignores constraints, whose multipliers take longer to settle than it runs.
        """
        units = Units(self._sizes, np.ones(among.constraints.shape[1]))
        run = self.dispatcher.plan(merit, hyperparameters, steps, units, None, among)._replace(
            moving=moving
        )
        scored = self.dispatcher.train([run], None)[0].scored.finite()
        self._seen = Population.join([self._seen, scored])
        return scored

    def _steps(self) -> int:
        """Return the length of a run that the budget allows."""
        runs = (len(self._best) + _CENTRAL_RUNS) / _BUDGET_SHARE
        return int(np.clip(self._account.affordable_steps(runs, scores=1), 0, _STEPS))

    def _within_share(self, steps: int) -> bool:
        spent, left = self._account.work, self._account.affordable_steps()
        return spent + steps <= _BUDGET_SHARE * (spent + left)

    def _normalization(self) -> Normalization:
        """Training has only begun, so each objective may yet fall by its whole range again."""
        normalization, seen = self._table.normalization(self._reference), self._seen.values
        return replace(normalization, progress=normalization.unit).fitted(seen[nondominated(seen)])


def _before_explosion(path: Floats) -> Floats:
    """Cut a descent where another objective explodes, as a likelihood does while its width falls.

    There is no end to that, and a range from there would hide all useful members.
    """
    rises = path - path[0]
    explodes = (rises[1:] > _EXPLOSION * rises[:-1]) & (rises[:-1] > 0)
    first = np.flatnonzero((explodes[:-1] & explodes[1:]).any(1))
    return path[: first[0] + 1] if len(first) else path
