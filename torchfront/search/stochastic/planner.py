"""One step of the stochastic search: the trunk, its branches, and blends.

The trunk is one long run at the centre of the front. It learns what the objectives share, and finds
the step size and the weight decay. Branches are short runs from the best member for an end or a
gap. As all of them descend from one run, the weights between two members are good too.
"""

from dataclasses import replace

import numpy as np

from ...base.box import Box
from ...sets.member import Archive
from ...sets.region import Region
from .. import placement
from ..aim import Aim
from .dispatch import Dispatcher
from .plan import Plan

# In training steps. A step's work is a share of all work so far, so that early steps react soon.
_LEAST_WORK, _GROWTH = 200, 0.35
_MOST_WORK, _MOST_EPOCHS = 800, 30
_SHORTEST_TRUNK, _SHORTEST_BRANCH = 100, 30
_FEWEST_BRANCHES, _MOST_BRANCHES = 3, 6
# A goal that waits is promised this share of what the others gain meanwhile.
_WAITING_BONUS = 0.2
# While the trunk has a larger share it gains so fast that a second run would only halve its pace.
_RACING_SHARE = 0.55
# Over a short run a smaller step nearly always looks a little better, but it learns less later. It
# must win by this share of the objectives' ranges.
_SLOWER_MARGIN = 0.002
# A front that is narrower than this share of the region is mostly noise, and sets no units.
_LEAST_UNIT = 0.05
# Branches polish as well as move, at steps down to this share of the trunk's.
_SLOWEST_BRANCH = 0.25
# The powers of ten between which an end still weighs the other objectives. On new data, an end
# gains from what they share.
_END_TILTS = (-2, -0.3)
# Noisy values would swing a sharper aim from one objective to the other.
_GAP_SOFTENING = 0.3
# The share of blends between any two members. Those average out noise rather than fill a gap.
_FAR_BLENDS = 0.3
_BLEND_ROUNDS, _MOST_BLENDS = 2, 100
_MOST_PARENTS = 50
_MOST_DOUBLINGS = 4


class StochasticSearch:
    def __init__(
        self, dispatcher: Dispatcher, plan: Plan, region: Region, box: Box, rng: np.random.Generator
    ) -> None:
        self._dispatcher, self._box, self._rng = dispatcher, box, rng
        self.plan, self.region = plan, region

    def run(self) -> None:
        dispatcher, shares = self._dispatcher, self.plan.shares
        most = max(_MOST_WORK, _MOST_EPOCHS * dispatcher.scout.epoch_steps)
        total = min(max(_GROWTH * self.plan.steps, _LEAST_WORK), most)
        total = max(total, 3 * dispatcher.scout.shortest_stretch)
        # Leave the branches their part of a budget that ends within this step.
        pace = min(1, max(dispatcher.affordable_steps(1, 0), 0) / total)
        yields = []
        for work, share in zip((self._trunk, self._branches, self._blends), shares, strict=True):
            before, spent = dispatcher.front.values, dispatcher.work
            work(share * total, pace)
            self._follow()
            gain = self.region.volume(dispatcher.front.values) - self.region.volume(before)
            yields.append(max(gain, 0) / max(dispatcher.work - spent, 1))
        steps = self.plan.steps + dispatcher.work
        parents = dispatcher.parents.capped(_MOST_PARENTS, self.region.cap_reference)
        self.plan = replace(self.plan, steps=steps, parents=parents, yields=np.array(yields))

    def _trunk(self, steps: float, pace: float) -> None:
        """Train on, side by side with other rates once that pays, and keep the best."""
        dispatcher, plan = self._dispatcher, self.plan
        aim = placement.centre(1, self._aiming, self._rng)
        parallel = max(dispatcher.parallel, 2 if plan.shares.trunk < _RACING_SHARE else 1)
        steps = max(steps / min(parallel, 2), _SHORTEST_TRUNK, dispatcher.scout.shortest_stretch)
        launch = dispatcher.launch(aim, plan.rates, max(1, pace * steps))
        # Unless the centre has moved to another part of the trade-off, the trunk goes on.
        if (launch.start.values <= plan.trunk.values).all():
            launch = launch._replace(start=plan.trunk)
        trials = [plan.rates, *plan.challengers(parallel - 1)]
        checks = dispatcher.send([launch._replace(rates=rates) for rates in trials])
        ends = Archive.join(part.last() for part in checks)
        if len(ends) < parallel:
            return
        with np.errstate(all="ignore"):
            phi = np.where(np.isfinite(ends.values).all(1), aim(ends.values)[0], np.inf)
        if plan.rates.decay:
            slower = np.array([rates.step < plan.rates.step for rates in trials])
            phi += slower * _SLOWER_MARGIN * (self.region.width / plan.units).mean()
        if phi[best := int(phi.argmin())] == np.inf:
            self.plan = replace(plan, rates=plan.rates.scaled(step=_SLOWEST_BRANCH))
            return
        challenge = plan.challenge + (best - 1 if best else parallel - 1)
        trunk = ends.rows(np.array([best]))
        self.plan = replace(plan, trunk=trunk, rates=trials[best], challenge=challenge)

    def _branches(self, steps: float, pace: float) -> None:
        """Send scouts to the ends and the gaps, each time to the one that promises most."""
        dispatcher, plan = self._dispatcher, self.plan
        length = max(steps / _MOST_BRANCHES, _SHORTEST_BRANCH, dispatcher.scout.shortest_stretch)
        count = max(steps / length, _FEWEST_BRANCHES)
        # An estimated range is short if the pilot was, so ends may go well beyond it.
        far = self.region.reach if self.region.given else self.region.reach + self.region.width
        region, promise = replace(self._aiming, reference=far), plan.promise.copy()
        for _ in range(max(1, round(count / dispatcher.parallel))):
            goals = np.resize(np.argsort(-promise, kind="stable"), dispatcher.parallel)
            launches = []
            for goal in goals.tolist():
                rates = plan.rates.scaled(step=_SLOWEST_BRANCH ** self._rng.random())
                launches.append(
                    dispatcher.launch(
                        self._aim(goal, region, promise[goal] == np.inf),
                        rates,
                        max(1, pace * length),
                    )
                )
            before = dispatcher.front.values
            after = [
                np.concatenate([before, checks.values]) for checks in dispatcher.send(launches)
            ]
            gains = (
                np.array([region.volume(values) for values in after]) - region.volume(before)
            ).clip(min=0)
            promise += _WAITING_BONUS * gains.mean() + 1e-12
            promise[goals] = gains
        self.plan = replace(plan, promise=promise)

    def _aim(self, goal: int, region: Region, first: bool) -> Aim:
        """Aim at the end of objective ``goal``, or after the last objective at a gap."""
        if goal < len(region.scale):
            # The first visit goes all the way, to show how wide the front is.
            tilts = (_END_TILTS[0],) * 2 if first else _END_TILTS
            return placement.ends(1, goal, region, self._rng, tilts)
        aim = placement.gaps(1, self._inside.values, region, self._rng)
        return aim._replace(sharpness=_GAP_SOFTENING * aim.sharpness)

    def _blends(self, steps: float, pace: float) -> None:
        dispatcher, rng = self._dispatcher, self._rng
        for _ in range(_BLEND_ROUNDS):
            front = self._inside
            count = round(steps / _BLEND_ROUNDS / dispatcher.scout.check_steps)
            count = min(count, 4 * len(front), _MOST_BLENDS)
            if count < 1 or len(front) < 2:
                return
            a, near = placement.neighbours(count, front.values, self._aiming, rng)
            far = (a + rng.integers(1, len(front), count)) % len(front)
            b = np.where(rng.random(count) < _FAR_BLENDS, far, near)
            triples = zip(a, b, rng.uniform(0.1, 0.9, count).tolist(), strict=True)
            blends = [front.members[i].towards(front.members[j], share) for i, j, share in triples]
            dispatcher.offer([one._replace(point=self._box.clamp(one.point)) for one in blends])

    def _follow(self) -> None:
        """Widen the region to hold the front, and take the units from the front's own range."""
        values = self._dispatcher.front.values
        for _ in range(_MOST_DOUBLINGS):
            horizon, self.region = self.region.horizon, self.region.fitted(values).follow(values)
            if (self.region.horizon == horizon).all():
                break
        width = self.region.width
        units = (2 * np.ptp(self._inside.values, axis=0)).clip(_LEAST_UNIT * width, width)
        self.plan = replace(self.plan, units=units)

    @property
    def _aiming(self) -> Region:
        return replace(self.region, scale=self.plan.units)

    @property
    def _inside(self) -> Archive:
        front = self._dispatcher.parents
        inside = np.flatnonzero((front.values <= self.region.reference).all(1))
        return front.rows(inside) if len(inside) else front
