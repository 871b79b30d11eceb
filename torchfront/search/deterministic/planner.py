"""One step of the search: divide the effort, send the scouts, and offer what they find to X̂."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...base.budget import Budget
from ...evaluation.projection import Projection
from ...sets.dominance import covered, crowding
from ...sets.pool import Pool
from ...sets.region import Region
from ..scouts.points import ScoutPoints
from ..scouts.protocol import Carryover, Scouts
from ..scouts.sweep import SWEEP_COST
from .depth import DeepScout, Depth
from .effort import Effort, Kind
from .formation import Formation
from .launches import Launcher, Origin

# About what the paper's steps cost on one member, in evaluations.
_MEMBER_COST = 10
# A blend costs a value, and a Jacobian if it survives, since nothing bounds its θ.
_BLEND_COST = 2
# More blends than this for each member, or in all, mostly fall into the same gaps.
_BLENDS_PER_MEMBER, _MOST_BLENDS = 4, 200
# A scout that stops early is cheap, but pays this share of its allowance for the place it took.
_PLACE_COST = 1 / 4


class SearchState(NamedTuple):
    effort: Effort
    carryover: Carryover
    depth: Depth | None = None


class Planner:
    def __init__(
        self,
        scouts: Scouts,
        deep: DeepScout | None,
        launcher: Launcher,
        formation: Formation,
        projection: Projection,
        budget: Budget,
        floors: Floats,
        widens: bool,
    ) -> None:
        """With ``widens``, a find that is unlike any member may stretch the region at once."""
        self._scouts, self._launcher, self._formation = scouts, launcher, formation
        self._budget, self._floors = budget, floors
        self._deep, self._projection, self._widens = deep, projection, widens

    def begin(
        self,
        pool: Pool,
        known: Indices,
        region: Region,
        state: SearchState,
        rng: np.random.Generator,
    ) -> None:
        """Begin a step from the best members ``known``."""
        self._pool, self._known, self._region, self._rng = pool, known, region, rng
        self._members, self._before = self._inside(known), pool.values[known]
        self._volume, self._used = region.volume(self._before), self._budget.used
        paper_cost = int((~pool.solved[known]).sum()) + _MEMBER_COST
        self._depth = state.depth
        share = 1 - state.depth.share if state.depth else 1
        self._count, self._allowance = self._formation.next(share)
        dearest = max(SWEEP_COST, paper_cost)
        self._effort = state.effort.funded(self._floors, self._count * self._allowance, dearest)
        self._carryover = state.carryover

    @property
    def state(self) -> SearchState:
        return SearchState(self._effort, self._carryover, self._depth)

    @property
    def region(self) -> Region:
        return self._region

    def members_to_process(self) -> Indices:
        """Choose the members that take the paper's steps, the isolated ones more often."""
        count = np.clip(self._effort.credit[Kind.PAPER] // _MEMBER_COST, 0, len(self._members))
        room = np.minimum(crowding(self._pool.values[self._members]), 1) + 1e-9
        return self._rng.choice(self._members, int(count), replace=False, p=room / room.sum())

    def extend(self, candidates: Indices, nadir: Floats) -> Indices:
        """Return X̂ after the paper's steps, with the old front and what scouts and blends find."""
        candidates = self._pool.merge(candidates, self._known)
        gain = self._gain(self._pool.values[candidates])
        self._effort.record(Kind.PAPER, gain, self._budget.used - self._used)
        return self._go_deep(self._blend(self._send_scouts(candidates)), nadir)

    def _go_deep(self, candidates: Indices, nadir: Floats) -> Indices:
        deep, pool, region = self._deep, self._pool, self._region
        if deep is None:
            return candidates
        if self._depth is None:  # It sets out in the next step, so that validation sees this front.
            self._depth = deep.start(candidates, pool, region, nadir)
            return candidates
        others = self._budget.used - self._used
        self._depth, candidates = deep.extend(self._depth, candidates, pool, region, others)
        return candidates

    def _send_scouts(self, candidates: Indices) -> Indices:
        effort, allowance = self._effort, self._allowance
        if self._budget.exhausted:
            return candidates
        overheads = np.where(np.arange(Kind.BLEND) == Kind.SWEEP, SWEEP_COST, 0.0)
        prices = np.where(self._floors[: Kind.BLEND] > 0, overheads + allowance, np.inf)
        kinds = effort.draw(self._count, prices, min(self._budget.left, 1e300))
        launch = self._launcher.launch(kinds, effort.turn(kinds), self._origin(self._members))
        seed = int(self._rng.integers(2**31))
        outcome = self._scouts.scout(launch, allowance, self._carryover, seed)
        if outcome is None:
            return candidates
        found, self._carryover = outcome.found, outcome.carryover
        costs = outcome.costs + overheads[kinds] + _PLACE_COST * allowance
        for kind in map(Kind, set(kinds.tolist())):
            gain = self._gain(found.values[kinds[found.scout] == kind])
            effort.record(kind, gain, costs[kinds == kind].sum())
        return self._offer(found, candidates)

    def _offer(self, found: ScoutPoints, candidates: Indices) -> Indices:
        if self._widens:
            self._region = self._region.widened(found.values, self._pool.values[candidates])
        return found.offer(candidates, self._pool, self._region)

    def _blend(self, candidates: Indices) -> Indices:
        pool, region, members = self._pool, self._region, self._inside(candidates)
        affordable = self._effort.credit[Kind.BLEND] / _BLEND_COST
        count = int(min(affordable, _BLENDS_PER_MEMBER * len(members), _MOST_BLENDS))
        if count < 1 or len(members) < 2 or self._budget.exhausted:
            return candidates
        points = self._launcher.blends(count, self._origin(members))
        known, before = pool.values[candidates], self._budget.used
        points, values, _ = self._projection.values(points, lambda found: ~covered(found, by=known))
        found = ScoutPoints.unrated(points, values).finite()
        merged = self._offer(found, candidates)
        gain = region.volume(pool.values[merged]) - region.volume(pool.values[candidates])
        survivors = np.isin(merged, candidates, invert=True).sum()
        self._effort.record(Kind.BLEND, gain, self._budget.used - before + survivors)
        return merged

    def _origin(self, members: Indices) -> Origin:
        return Origin(self._pool, members, self._region, self._rng)

    def _inside(self, members: Indices) -> Indices:
        return members[(self._pool.values[members] <= self._region.reference).all(1)]

    def _gain(self, values: Floats) -> float:
        return self._region.volume(np.concatenate([self._before, values])) - self._volume
