"""One step of the stochastic search: the trunk, its branches, the paper's steps, and blends.

The trunk is one long run at the centre of the front. It learns what the objectives share, and finds
the step size and the weight decay. Branches are short runs from the best member for an end or a
gap. As all of them descend from one run, the weights between two members are good too.
"""

from dataclasses import replace

import numpy as np

from ...base.arrays import Indices, Mask
from ...base.box import Box
from ...method.descent import Counts
from ...sets.dominance import crowding
from ...sets.population import Population
from ...sets.region import Region
from .. import placement
from ..aim import Aim
from .dispatch import Dispatcher
from .plan import Judging, Plan, Shares
from .schedule import Schedule
from .span import DIMENSIONS
from .span_steps import Setting

# A step is the last if the budget would not also pay for this share of another, as seen before each
# of its parts. A later part can make less use of what is left.
_LEAST_LEFT = Shares(trunk=0.6, branches=0.3, paper=0.15, blends=0.15)
_PAPER, _BLENDS = map(Shares._fields.index, ("paper", "blends"))
# A last step makes a front of fewer members than the first number anew, and fills it to the second.
_FEW, _FULL = 5, 10
# That takes some rounds of blends, and at most this share of the time that is left.
_FILLING_ROUNDS, _MOST_FILLING = 2, 0.25
# A range is at most this many times the objective's largest value among the scouts. A start in raw
# units would otherwise leave one that hides all later progress.
_WIDEST = 10
# A goal that waits is promised this share of what the others gain meanwhile.
_WAITING_BONUS = 0.2
# A front that is narrower than this share of the region is mostly noise, and sets no units.
_LEAST_UNIT = 0.05
# Nor does this last share of an objective's range, for which a VAE pays several times its rate.
_USELESS = 0.03
# Branches polish as well as move, at steps down to this share of the trunk's.
_SLOWEST_BRANCH = 0.25
# The first visit to an end has all the way to go, so it is this much longer, at the full step.
_FIRST_VISIT = 2
# Noisy values would swing a sharper aim from one objective to the other.
_GAP_SOFTENING = 0.3
# The share of blends between any two members. Those average out noise rather than fill a gap.
_FAR_BLENDS = 0.3
# Blends spread between their parents, and are drawn in a few rounds of limited size.
_BLEND_AT, _BLENDS_PER_PARENT = (0.1, 0.9), 4
_BLEND_ROUNDS, _MOST_BLENDS = 2, 100
# Further iterations in one span mostly fit its sample.
_MOST_ITERATIONS = 3
# Half of a usual front, since blends make up the rest.
_MOST_PARENTS = 50
# One branch may show that a range is many times what the pilot saw.
_MOST_DOUBLINGS = 4


class Planner:
    def __init__(
        self, dispatcher: Dispatcher, judging: Judging, box: Box, rng: np.random.Generator
    ) -> None:
        self._judging = judging
        self._dispatcher, self._costs, self._box, self._rng = dispatcher, dispatcher.costs, box, rng

    def run(self, plan: Plan, region: Region, sigma: float) -> tuple[Plan, Region, Counts]:
        """Make one step. Return the next plan and region, and what the paper's steps did."""
        self._sigma, self._counts = sigma, Counts()
        self._plan, self._region, dispatcher = plan, region, self._dispatcher
        self._schedule = Schedule.of(plan, self._costs, dispatcher.parallel)
        self._ranges = np.minimum(region.width, plan.units / _LEAST_UNIT)
        self._last, yields = False, []
        dispatcher.hold_turn()
        for part, work in enumerate((self._trunk, self._branches, self._paper, self._blends)):
            dispatcher.ranges, dispatcher.spreads = self._region.width, self._plan.spreads
            before, spent = dispatcher.front.values, dispatcher.work
            work(self._pace(part))
            self._follow()
            gain = self._region.volume(dispatcher.front.values) - self._region.volume(before)
            yields.append(max(gain, 0) / max(dispatcher.work - spent, 1))
        if self._last:
            dispatcher.finish_below(_LEAST_LEFT.blends * sum(self._schedule.work))
        steps = self._plan.steps + dispatcher.work
        parents = dispatcher.parents.capped(_MOST_PARENTS, self._region.cap_reference)
        plan = replace(self._plan, steps=steps, parents=parents, yields=np.array(yields))
        return plan, self._region, self._counts

    def _pace(self, part: int) -> float:
        """Return the factor on a part's work. A last step divides what is left among its parts."""
        dispatcher, work = self._dispatcher, self._schedule.work
        in_time, steps = dispatcher.affordable_work, dispatcher.affordable_steps(1, checks=0)
        self._last |= steps < sum(work[part:]) + _LEAST_LEFT[part] * sum(work)
        if not self._last:
            return 1.0
        if part == _BLENDS:
            return min(in_time / work.blends, 1 + _LEAST_LEFT.trunk)
        # The trunk may overtake any front, however full it is now.
        thin = part == 0 or len(self._inside(dispatcher.front)) < _FULL
        filling = thin * _FULL * _FILLING_ROUNDS * self._costs.check_steps
        if part == _PAPER:
            return min((in_time - filling) / work.paper, 1)
        later = work.paper * (work.paper < _MOST_FILLING * in_time) + max(work.blends, filling)
        left = max(in_time - later, (1 - _MOST_FILLING * (1 + part)) * in_time)
        return min(left, steps) / sum(work[part:_PAPER])

    def _trunk(self, pace: float) -> None:
        """Train on, side by side with other rates once that pays, and keep the best."""
        dispatcher, plan, schedule = self._dispatcher, self._plan, self._schedule
        aim = placement.centre(1, self._aiming, self._rng)
        launch = dispatcher.launch(aim, plan.rates, max(1, pace * schedule.trunk_steps))
        # Unless the centre has moved to another part of the trade-off, the trunk goes on.
        if (launch.start.values <= plan.trunk.values).all() or not plan.trunk.feasible:
            launch = launch._replace(start=plan.trunk)
        trials = [plan.rates, *plan.challengers(schedule.racers - 1)]
        outcomes = dispatcher.send([launch._replace(rates=rates) for rates in trials])
        ends = Population.join(outcome.checks.last() for outcome in outcomes)
        if len(ends) < len(trials):
            return
        phi = dispatcher.merits(ends, aim)
        slower = np.array([rates.step < plan.rates.step for rates in trials])
        phi += slower * self._judging.slower_margin * (self._ranges / plan.units).mean()
        if phi[best := int(phi.argmin())] == np.inf:
            self._plan = replace(plan, rates=plan.rates.scaled(step=_SLOWEST_BRANCH))
            return
        challenge = plan.challenge + (best - 1 if best else len(trials) - 1)
        trunk, multipliers = ends.rows(np.array([best])), outcomes[best].multipliers
        assert multipliers is not None
        dispatcher.multipliers = multipliers
        self._plan = replace(
            plan, trunk=trunk, rates=trials[best], challenge=challenge, multipliers=multipliers
        )

    def _branches(self, pace: float) -> None:
        """Send scouts to the ends and the gaps, each time to the one that promises most."""
        dispatcher, plan, schedule = self._dispatcher, self._plan, self._schedule
        # An estimated range is short if the pilot was, so ends may go well beyond it.
        far = self._region.reach if self._region.given else self._region.reach + self._region.width
        region, promise = replace(self._aiming, reference=far), plan.promise.copy()
        m, steps = len(plan.units), max(1, pace * schedule.branch_steps)

        def send(goals: Indices, firsts: Mask, steps: float) -> None:
            launches = []
            steps *= _FIRST_VISIT if (firsts & (goals < m)).any() and not self._last else 1
            for goal, first in zip(goals.tolist(), firsts, strict=True):
                slower = 1 if first else _SLOWEST_BRANCH ** self._rng.random()
                rates = plan.rates.scaled(step=slower)
                launches.append(dispatcher.launch(self._aim(goal, region, first), rates, steps))
            before, found = dispatcher.front.values, dispatcher.send(launches)
            volumes = [region.volume(np.vstack([before, one.checks.values])) for one in found]
            gains = (np.array(volumes) - region.volume(before)).clip(min=0)
            promise[:] += _WAITING_BONUS * gains.mean() + 1e-12
            promise[goals] = gains

        if self._last and len(self._inside(dispatcher.front)) < _FEW:
            # The trunk has overtaken the front. Ends that set out together make a new one.
            send(np.arange(m), np.ones(m, dtype=bool), max(1, steps * schedule.branches / m))
        else:
            for _ in range(schedule.branches // schedule.wave):
                goals = np.resize(np.argsort(-promise, kind="stable"), schedule.wave)
                send(goals, promise[goals] == np.inf, steps)
        self._plan = replace(plan, promise=promise)

    def _aim(self, goal: int, region: Region, first: bool) -> Aim:
        """Aim at the end of objective ``goal``, or after the last objective at a gap."""
        if goal < len(region.scale):
            tilts = (self._judging.first_tilt,) * 2 if first else self._judging.end_tilts
            return placement.ends(1, goal, region, self._rng, tilts)
        aim = placement.gaps(1, self._inside(self._dispatcher.parents).values, region, self._rng)
        return aim._replace(sharpness=_GAP_SOFTENING * aim.sharpness)

    def _paper(self, pace: float) -> None:
        """Let some parents step, in the span of them and of other members that scouts trained."""
        dispatcher, schedule, rng = self._dispatcher, self._schedule, self._rng
        work, overhead = pace * schedule.work.paper, self._costs.iteration_steps
        if (most := dispatcher.release_turns()) < 1 or work < (
            overhead + schedule.member_steps
        ) / 2:
            return
        turns = min((work - overhead) / schedule.member_steps, most)
        parents = self._inside(dispatcher.parents)
        count = int(np.clip(round(turns), 1, min(len(parents), DIMENSIONS, most)))
        room = np.minimum(crowding(parents.values), 1) + 1e-9
        members = parents.rows(rng.choice(len(parents), count, replace=False, p=room / room.sum()))
        ends = dispatcher.ends.rows(np.flatnonzero(np.isfinite(dispatcher.ends.values).all(1)))
        others = Population.join([parents, ends.without(parents)]).without(members)
        others = others.rows(rng.permutation(len(others))[: DIMENSIONS + 1 - count])
        iterations = int(np.clip(turns / count, 1, _MOST_ITERATIONS))
        setting = Setting(others, self._plan.units, self._region.reach, iterations, self._sigma)
        self._counts = dispatcher.step_in_span(members, setting)

    def _blends(self, pace: float) -> None:
        dispatcher = self._dispatcher
        count = round(pace * self._schedule.work.blends / _BLEND_ROUNDS / self._costs.check_steps)
        for _ in range(_BLEND_ROUNDS):
            self._blend(self._inside(dispatcher.parents), count)
        # Blends are blended only at the very end, when no further choice builds on theirs.
        for _ in range(_FILLING_ROUNDS if self._last else 0):
            front = self._inside(dispatcher.front)
            if len(front) == 1:
                front = Population.join([front, dispatcher.ends.front().without(front)])
            self._blend(front, _FULL if len(front) < _FULL else 0)

    def _blend(self, front: Population, count: int) -> None:
        count, rng = min(count, _BLENDS_PER_PARENT * len(front), _MOST_BLENDS), self._rng
        if count < 1 or len(front) < 2:
            return
        a, near = placement.neighbours(count, front.values, self._aiming, rng)
        far = (a + rng.integers(1, len(front), count)) % len(front)
        b = np.where(rng.random(count) < _FAR_BLENDS, far, near)
        triples = zip(a, b, rng.uniform(*_BLEND_AT, count).tolist(), strict=True)
        blends = [front.members[i].towards(front.members[j], share) for i, j, share in triples]
        self._dispatcher.offer([one._replace(point=self._box.clamp(one.point)) for one in blends])

    def _follow(self) -> None:
        """Fit the region to the front, and take the units from the front's own range."""
        dispatcher, values = self._dispatcher, self._dispatcher.front.values
        for _ in range(_MOST_DOUBLINGS):
            horizon, self._region = self._region.horizon, self._region.fitted(values).follow(values)
            if (self._region.horizon == horizon).all():
                break
        region, inside = self._region, self._inside(dispatcher.parents)
        visited = Population.join([inside, self._plan.trunk, dispatcher.ends]).values
        sizes = np.abs(np.nan_to_num(visited, posinf=0, neginf=0)).max(0)
        self._ranges = np.minimum(region.width, np.where(sizes > 0, _WIDEST * sizes, np.inf))
        if not region.given:
            horizon = np.minimum(region.horizon, region.ideal + self._ranges)
            self._region = replace(region, horizon=horizon).fitted(values)
        worst = placement.useful_worst(inside.values, _USELESS * np.ptp(inside.values, axis=0))
        units = (2 * (worst - inside.values.min(0))).clip(_LEAST_UNIT * self._ranges, self._ranges)
        self._plan = replace(self._plan, units=units)

    @property
    def _aiming(self) -> Region:
        return replace(self._region, scale=self._plan.units)

    def _inside(self, front: Population) -> Population:
        inside = np.flatnonzero((front.values <= self._region.reference).all(1))
        return front.rows(inside) if len(inside) else front
