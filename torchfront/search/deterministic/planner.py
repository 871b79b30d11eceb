"""One step of the search: send the scouts, make the blends, and offer what they find to X̂."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...base.budget import Budget
from ...evaluation.projection import Projection
from ...sets.dominance import covered
from ...sets.population import Population
from ...sets.region import Region
from ..scouts.points import ScoutPoints
from ..scouts.protocol import Carryover, Scouts
from .depth import DeepScout, Depth
from .formation import Formation, Work
from .launches import Launcher, Origin

# More blends than this for each member, or in all, mostly fall into the same gaps.
_BLENDS_PER_MEMBER, _MOST_BLENDS = 4, 200


class SearchState(NamedTuple):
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
        widens: bool,
    ) -> None:
        """With ``widens``, a find that is unlike any member may stretch the region at once."""
        self._scouts, self._launcher, self._formation = scouts, launcher, formation
        self._budget = budget
        self._deep, self._projection, self._widens = deep, projection, widens

    def begin(
        self,
        pool: Population,
        known: Indices,
        region: Region,
        state: SearchState,
        rng: np.random.Generator,
    ) -> Work:
        """Begin a step from the best members ``known``, and say what it is to do."""
        self._pool, self._known, self._region, self._rng = pool, known, region, rng
        self._carryover, self._depth = state
        self._work = self._formation.next(1 - state.depth.share if state.depth else 1)
        self._used = self._budget.used
        return self._work

    @property
    def state(self) -> SearchState:
        return SearchState(self._carryover, self._depth)

    @property
    def region(self) -> Region:
        return self._region

    def extend(self, candidates: Indices, nadir: Floats) -> Indices:
        """Return X̂ after the paper's steps, with the old front and what scouts and blends find."""
        candidates = self._pool.best(candidates, self._known)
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
        if self._budget.exhausted:
            return candidates
        kinds, allowance = self._formation.kinds(self._work, self._rng), self._work.allowance
        launch = self._launcher.launch(kinds, self._origin(self._inside(candidates)))
        seed = int(self._rng.integers(2**31))
        outcome = self._scouts.scout(launch, allowance, self._carryover, seed)
        if outcome is None:
            return candidates
        self._carryover = outcome.carryover
        return self._offer(outcome.found, candidates)

    def _offer(self, found: ScoutPoints, candidates: Indices) -> Indices:
        if self._widens:
            self._region = self._region.widened(found.values, self._pool.values[candidates])
        return found.offer(candidates, self._pool, self._region)

    def _blend(self, candidates: Indices) -> Indices:
        members = self._inside(candidates)
        count = min(self._work.blends, _BLENDS_PER_MEMBER * len(members), _MOST_BLENDS)
        if count < 1 or len(members) < 2 or self._budget.exhausted:
            return candidates
        points = self._launcher.blends(count, self._origin(members))
        known = self._pool.values[candidates]
        points, values, _ = self._projection.values(points, lambda found: ~covered(found, by=known))
        return self._offer(ScoutPoints.unrated(points, values).finite(), candidates)

    def _origin(self, members: Indices) -> Origin:
        return Origin(self._pool, members, self._region, self._rng)

    def _inside(self, members: Indices) -> Indices:
        return members[(self._pool.values[members] <= self._region.reference).all(1)]
