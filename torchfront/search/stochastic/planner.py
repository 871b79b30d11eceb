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
from .costs import Costs
from .dispatch import Dispatcher
from .plan import Plan

# In training steps. A step's work is a share of all work so far, so that early steps react soon,
# up to a limit that keeps logs and checkpoints frequent.
_LEAST_WORK, _GROWTH = 200, 0.35
_MOST_WORK, _MOST_EPOCHS = 800, 30
# A race takes this long to tell two rates apart, and a branch to reach its aim.
_SHORTEST_TRUNK, _SHORTEST_BRANCH = 100, 30
# Each step visits two ends and a gap at least. Beyond the most, branches grow longer instead.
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
_HELD_OUT_TILTS = (-2, -0.3)
# On the training rows it does not, and a first visit must get past a range that the pilot saw far
# too short, as it does for a squared penalty.
_FARTHEST_TILT = -5
# Noisy values would swing a sharper aim from one objective to the other.
_GAP_SOFTENING = 0.3
# The share of blends between any two members. Those average out noise rather than fill a gap.
_FAR_BLENDS = 0.3
# Blends spread between their parents, and are drawn in a few rounds of limited size.
_BLEND_AT, _BLENDS_PER_PARENT = (0.1, 0.9), 4
_BLEND_ROUNDS, _MOST_BLENDS = 2, 100
# Half of a usual front, since blends make up the rest.
_MOST_PARENTS = 50
# One branch may show that a range is many times what the pilot saw.
_MOST_DOUBLINGS = 4


class Planner:
    def __init__(
        self, dispatcher: Dispatcher, costs: Costs, box: Box, rng: np.random.Generator
    ) -> None:
        self._dispatcher, self._costs, self._box, self._rng = dispatcher, costs, box, rng

    def run(self, plan: Plan, region: Region) -> tuple[Plan, Region]:
        """Make one step, and return the plan and the region for the next."""
        self._plan, self._region = plan, region
        dispatcher, shares = self._dispatcher, plan.shares
        most = max(_MOST_WORK, _MOST_EPOCHS * self._costs.epoch_steps)
        total = min(max(_GROWTH * self._plan.steps, _LEAST_WORK), most)
        total = max(total, len(shares) * self._costs.shortest_stretch)
        # Leave the branches their part of a budget that ends within this step.
        pace = min(1, max(dispatcher.affordable_steps(1, 0), 0) / total)
        yields = []
        for work, share in zip((self._trunk, self._branches, self._blends), shares, strict=True):
            dispatcher.ranges = self._region.width
            before, spent = dispatcher.front.values, dispatcher.work
            work(share * total, pace)
            self._follow()
            gain = self._region.volume(dispatcher.front.values) - self._region.volume(before)
            yields.append(max(gain, 0) / max(dispatcher.work - spent, 1))
        steps = self._plan.steps + dispatcher.work
        parents = dispatcher.parents.capped(_MOST_PARENTS, self._region.cap_reference)
        return replace(
            self._plan, steps=steps, parents=parents, yields=np.array(yields)
        ), self._region

    def _trunk(self, steps: float, pace: float) -> None:
        """Train on, side by side with other rates once that pays, and keep the best."""
        dispatcher, plan = self._dispatcher, self._plan
        aim = placement.centre(1, self._aiming, self._rng)
        parallel = max(dispatcher.parallel, 2 if plan.shares.trunk < _RACING_SHARE else 1)
        steps = max(steps / min(parallel, 2), _SHORTEST_TRUNK, self._costs.shortest_stretch)
        launch = dispatcher.launch(aim, plan.rates, max(1, pace * steps))
        # Unless the centre has moved to another part of the trade-off, the trunk goes on.
        if (launch.start.values <= plan.trunk.values).all() or not plan.trunk.feasible:
            launch = launch._replace(start=plan.trunk)
        trials = [plan.rates, *plan.challengers(parallel - 1)]
        checks = dispatcher.send([launch._replace(rates=rates) for rates in trials])
        ends = Archive.join(part.last() for part in checks)
        if len(ends) < parallel:
            return
        with np.errstate(all="ignore"):
            phi = np.where(np.isfinite(ends.values).all(1), aim(ends.values)[0], np.inf)
        phi += ends.violation / plan.spreads.max(initial=1e-300) if not ends.feasible else 0
        if plan.rates.decay:
            slower = np.array([rates.step < plan.rates.step for rates in trials])
            phi += slower * _SLOWER_MARGIN * (self._region.width / plan.units).mean()
        if phi[best := int(phi.argmin())] == np.inf:
            self._plan = replace(plan, rates=plan.rates.scaled(step=_SLOWEST_BRANCH))
            return
        challenge = plan.challenge + (best - 1 if best else parallel - 1)
        trunk = ends.rows(np.array([best]))
        self._plan = replace(plan, trunk=trunk, rates=trials[best], challenge=challenge)

    def _branches(self, steps: float, pace: float) -> None:
        """Send scouts to the ends and the gaps, each time to the one that promises most."""
        dispatcher, plan = self._dispatcher, self._plan
        length = max(steps / _MOST_BRANCHES, _SHORTEST_BRANCH, self._costs.shortest_stretch)
        count = max(steps / length, _FEWEST_BRANCHES)
        # An estimated range is short if the pilot was, so ends may go well beyond it.
        far = self._region.reach if self._region.given else self._region.reach + self._region.width
        region, promise = replace(self._aiming, reference=far), plan.promise.copy()
        for _ in range(max(1, round(count / dispatcher.parallel))):
            goals = np.resize(np.argsort(-promise, kind="stable"), dispatcher.parallel)
            launches = []
            for goal in goals.tolist():
                rates = plan.rates.scaled(step=_SLOWEST_BRANCH ** self._rng.random())
                aim = self._aim(goal, region, first=promise[goal] == np.inf)
                launches.append(dispatcher.launch(aim, rates, max(1, pace * length)))
            before, found = dispatcher.front.values, dispatcher.send(launches)
            volumes = [region.volume(np.concatenate([before, checks.values])) for checks in found]
            gains = (np.array(volumes) - region.volume(before)).clip(min=0)
            promise += _WAITING_BONUS * gains.mean() + 1e-12
            promise[goals] = gains
        self._plan = replace(plan, promise=promise)

    def _aim(self, goal: int, region: Region, first: bool) -> Aim:
        """Aim at the end of objective ``goal``, or after the last objective at a gap."""
        if goal < len(region.scale):
            held_out = self._plan.rates.decay > 0
            tilts = _HELD_OUT_TILTS if held_out else placement.END_TILTS
            if first:  # It goes all the way, to show how wide the front is.
                tilts = (tilts[0] if held_out else _FARTHEST_TILT,) * 2
            return placement.ends(1, goal, region, self._rng, tilts)
        aim = placement.gaps(1, self._inside.values, region, self._rng)
        return aim._replace(sharpness=_GAP_SOFTENING * aim.sharpness)

    def _blends(self, steps: float, pace: float) -> None:
        dispatcher, rng = self._dispatcher, self._rng
        for _ in range(_BLEND_ROUNDS):
            front = self._inside
            count = round(steps / _BLEND_ROUNDS / self._costs.check_steps)
            count = min(count, _BLENDS_PER_PARENT * len(front), _MOST_BLENDS)
            if count < 1 or len(front) < 2:
                return
            a, near = placement.neighbours(count, front.values, self._aiming, rng)
            far = (a + rng.integers(1, len(front), count)) % len(front)
            b = np.where(rng.random(count) < _FAR_BLENDS, far, near)
            triples = zip(a, b, rng.uniform(*_BLEND_AT, count).tolist(), strict=True)
            blends = [front.members[i].towards(front.members[j], share) for i, j, share in triples]
            dispatcher.offer([one._replace(point=self._box.clamp(one.point)) for one in blends])

    def _follow(self) -> None:
        """Widen the region to hold the front, and take the units from the front's own range."""
        values = self._dispatcher.front.values
        for _ in range(_MOST_DOUBLINGS):
            horizon, self._region = self._region.horizon, self._region.fitted(values).follow(values)
            if (self._region.horizon == horizon).all():
                break
        width = self._region.width
        units = (2 * np.ptp(self._inside.values, axis=0)).clip(_LEAST_UNIT * width, width)
        self._plan = replace(self._plan, units=units)

    @property
    def _aiming(self) -> Region:
        return replace(self._region, scale=self._plan.units)

    @property
    def _inside(self) -> Archive:
        front = self._dispatcher.parents
        inside = np.flatnonzero((front.values <= self._region.reference).all(1))
        return front.rows(inside) if len(inside) else front
