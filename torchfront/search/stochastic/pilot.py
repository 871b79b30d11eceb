"""The first scouts of a run, which find the objectives' ranges and a step size that works."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...sets.dominance import nondominated
from ...sets.population import Population
from ...sets.region import Region
from .. import placement
from ..aim import Aim
from .dispatch import Dispatcher
from .plan import USUAL_RATES
from .steps import Rates

# Enough to show an objective's scale, and whether a step is too long.
_STEPS = 20
# A trained model needs shorter steps. Each try takes a quarter, and all span five decades.
_RETREAT, _TRIES = 1 / 4, 9
# A shorter step nearly always looks a little better. It must win by this share of the ranges.
_MARGIN = 0.05
# A pilot takes about this share of the budget at most, and usually sends this many central scouts.
_BUDGET_SHARE, _CENTRAL_SCOUTS = 1 / 3, 3
# An objective that has changed by less than this share of its value has stayed level.
_UNMOVED = 0.02
# An end goes on, in legs that double, while a range grows by this factor and it falls by this
# share of its size.
_WIDENING, _FALLING, _MOST_LEGS = 1.5, 0.2, 5
# The last share of its size sets no range.
_USELESS = 0.1


class Findings(NamedTuple):
    region: Region
    rates: Rates
    trunk: Population
    """Where the trunk sets out."""
    elements: Floats
    """The constraints' elements at the start and the best finds, ``[N, c]``."""
    whole: bool
    """Whether the budget allowed scouts of their full length."""


class Pilot:
    def __init__(
        self, dispatcher: Dispatcher, reference: Floats | None, rng: np.random.Generator
    ) -> None:
        self._dispatcher, self._reference, self._rng = dispatcher, reference, rng
        self._start = self._seen = dispatcher.parents
        self._best = self._start.values.min(0)

    @property
    def is_affordable(self) -> bool:
        return self._steps() == _STEPS

    def run(self, decay: float) -> Findings:
        first = self._descend_each(USUAL_RATES.scaled(decay=decay))
        whole = self.is_affordable
        far = self._follow_ends(first) if self._reference is None else None
        rates, centre = self._fit_step(first)
        # An end that has gone far at a step that suits all has learnt more than the centre has.
        trunk = far if far and rates == first else centre
        # Weights from separate descents do not blend, so all later scouts descend from the trunk.
        self._dispatcher.parents = self._start.merge(trunk.without(self._start))
        best = self._seen.constraints[nondominated(self._seen.values)]
        elements = np.vstack([self._start.constraints, best[np.isfinite(best).all(1)]])
        return Findings(self._region(), rates, trunk, elements, whole)

    def _descend_each(self, rates: Rates) -> Rates:
        """Descend each objective alone, at falling rates until one falls or stays level."""
        level = self._best + _UNMOVED * np.abs(self._best)
        for _ in range(_TRIES):
            ends = [self._descend(j, rates, self._steps(), self._start) for j in range(len(level))]
            harmless = any((end.values[:, j] < level[j]).any() for j, end in enumerate(ends))
            if harmless or self._steps() == 0 or not self._within_share(0):
                break
            rates = rates.scaled(step=_RETREAT)
        return rates

    def _follow_ends(self, rates: Rates) -> Population | None:
        """Descend further where that may widen the ranges. Return the last end that did.

        A penalty that starts near its best has its range where the others have stopped falling.
        """
        gains, values, end = self._gains, self._seen.values, None
        unmoved = gains < _UNMOVED * np.abs(self._best)
        costly = (values[values.argmin(0)] - self._start.values.max(0) > gains).any(1)
        for j in np.flatnonzero((gains > 0) & (unmoved | costly)).tolist():
            for steps in _STEPS * 2 ** np.arange(1, _MOST_LEGS + 1):
                if not self._within_share(steps + _CENTRAL_SCOUTS * _STEPS):
                    break
                before, ranges = self._seen.values[:, j].min(), self._region().unit
                checks = self._descend(j, rates, steps, self._seen)
                if not (checks and (self._region().unit > _WIDENING * ranges).any()):
                    break
                end, path = checks.last(), np.r_[before, checks.values[:, j]]
                falls = -np.diff(path)
                speeding = len(falls) > 1 and falls[-1] > abs(falls[-2])
                if not (speeding or before - path.min() > _FALLING * self._sizes[j]):
                    break
        return end

    def _fit_step(self, rates: Rates) -> tuple[Rates, Population]:
        """Shorten the step while that does better at the front's centre, where it must suit all.

        One objective alone bears a step that wrecks the others.
        """
        region = self._region()
        aim = placement.centre(1, region, self._rng)
        margin = _MARGIN * (region.width / region.scale).mean()
        start, steps = self._start.rows(aim.best_of(self._start.values)), self._steps()
        best, least, (level,) = (rates, start), np.inf, aim(start.values)[0] + margin
        for _ in range(_TRIES if steps else 0):
            if end := self._send(aim, rates, steps, self._start).last():
                (merit,) = aim(end.values)[0]
                if merit < least - margin:
                    best, least = (rates, end), merit
                elif least < level or not self._within_share(0):  # Two wrecks may look alike.
                    break
            rates = rates.scaled(step=_RETREAT)
        return best

    def _descend(self, j: int, rates: Rates, steps: int, among: Population) -> Population:
        target = np.where(np.arange(len(self._best)) == j, 0.0, np.inf)[None]
        aim = Aim.of(target, np.where(self._best != 0, np.abs(self._best), 1), 1.0, 0.0)
        return self._send(aim, rates, steps, among)

    def _send(self, aim: Aim, rates: Rates, steps: int, among: Population) -> Population:
        """Send one scout, and return its finite checks.

        It ignores constraints, whose prices swing for longer than it runs and would hide the rest.
        """
        launch = self._dispatcher.launch(aim, rates, steps, among)._replace(multipliers=None)
        checks = self._dispatcher.send([launch])[0].checks
        finite = checks.rows(np.flatnonzero(np.isfinite(checks.values).all(1)))
        self._seen = Population.join([self._seen, finite])
        return finite

    def _steps(self) -> int:
        """Return the length of a scout that the budget allows."""
        scouts = (len(self._best) + _CENTRAL_SCOUTS) / _BUDGET_SHARE
        return int(np.clip(self._dispatcher.affordable_steps(scouts, checks=1), 0, _STEPS))

    def _within_share(self, steps: int) -> bool:
        spent, left = self._dispatcher.work, self._dispatcher.affordable_steps(1, checks=0)
        return spent + steps <= _BUDGET_SHARE * (spent + left)

    @property
    def _gains(self) -> Floats:
        return self._best - self._seen.values.min(0)

    @property
    def _sizes(self) -> Floats:
        """What each objective has gained, or has left if that is less."""
        return np.minimum(self._gains, np.abs(self._seen.values.min(0)))

    def _region(self) -> Region:
        """Span the start, and for each objective the cheapest find that is near its best."""
        seen = self._seen.values
        ideal = seen.min(0)
        ends = placement.useful_worst(seen, _USELESS * self._sizes)
        worst = np.maximum(self._start.values.max(0), ends)
        worst = np.where(worst > ideal, worst, seen.max(0))
        region = Region.start(ideal, worst, worst - ideal, self._reference)
        return region.fitted(seen[nondominated(seen)])
