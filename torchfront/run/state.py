"""Everything that the next step depends on. A step builds a new state and never edits the old."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..method.history import Cap, History
from ..search.deterministic.planner import SearchState
from ..search.scouts.protocol import Carryover
from ..search.stochastic.plan import Plan
from ..sets.cap import thin
from ..sets.population import Population
from ..sets.region import Region
from ..sets.volume import hypervolume


@dataclass(frozen=True)
class Indicator:
    """The run's fixed measure of hypervolume."""

    reference: Floats
    scale: Floats

    @classmethod
    def of(cls, region: Region, close: bool) -> "Indicator":
        """Take the user's reference, or else leave room around the front: little if ``close``."""
        if region.goal is not None:
            return cls(region.goal, region.cap_reference - region.ideal)
        if region.given:
            return cls(region.horizon, region.cap_reference - region.ideal)
        scale = region.scale if close else region.width
        return cls(region.ideal + scale, scale)

    def volume(self, values: Floats) -> float:
        return hypervolume(values, self.reference, self.scale)


@dataclass(frozen=True)
class State:
    step: int
    evaluations: float
    seconds: float
    seed: int
    """With the step number, it seeds all of a step's random draws."""
    pool: Population
    history: History
    search: SearchState
    region: Region | None
    """None until the first step has run the pilot, and so is the indicator."""
    indicator: Indicator | None
    piloted: bool
    """False until a budget allows a whole pilot; till then region and indicator may change."""
    record: Floats
    """The front's values when it last improved."""
    idle: int
    """Steps since then."""
    validation: Population | None
    """The nondominated among all members that were scored on the validation data."""
    plan: Plan | None
    """What the stochastic search hands to its next step."""
    early_stopping: bool
    """Whether the result, the region, the plan and the record are in validation values."""

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.step])

    @property
    def result(self) -> Population:
        """The front that the run would give, or the closest point while none is feasible."""
        return self._validated or self.pool.rows(self.history.front)

    @property
    def result_values(self) -> Floats:
        """Those of ``result``, without a copy of its points."""
        return best.values if (best := self._validated) else self.pool.values[self.history.front]

    def result_rows(self, rows: Indices) -> Population:
        """Some members of ``result``, without a copy of the others."""
        best = self._validated
        return best.rows(rows) if best else self.pool.rows(self.history.front[rows])

    @property
    def violation(self) -> float:
        """0 once a feasible member is known, and until then the least violation."""
        best = self._validated
        return float((best.violation if best else self.pool.violation[self.history.front]).min())

    @property
    def _validated(self) -> Population | None:
        return self.validation if self.early_stopping else None

    def cap(self, size: int | None) -> Cap:
        """Return what thins a set of the pool's members."""
        assert self.region is not None
        pool, reference, weights = self.pool, self.region.cap_reference, self.loss_weights
        return lambda members: members[thin(pool.values[members], size, reference, weights)]

    @property
    def loss_weights(self) -> Floats | None:
        """The weights under which the losses fell together, if they did."""
        depth = self.search.depth
        return depth.weights if depth and depth.fell_together else None

    def restarted(self, front: Population) -> "State":
        """Go on from another front, without the Jacobians and curvature that no longer hold."""
        pool = Population.of(front.members, front.values, front.constraints, front.violation).copy()
        history = History.start(np.arange(len(pool)), pool)
        search = self.search._replace(carryover=Carryover({}, []), depth=None)
        return replace(self, pool=pool, history=history, search=search)

    def unpiloted(self) -> "State":
        """Go on without the ranges, the plan and the patience that other values gave."""
        state = replace(self, region=None, indicator=None, piloted=False, plan=None, idle=0)
        return replace(state, record=self.result_values, search=self.search._replace(depth=None))
