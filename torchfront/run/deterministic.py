"""The search that runs beside the paper's steps."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..evaluation.gradients import Gradients
from ..evaluation.projection import Projection
from ..search.deterministic.depth import DeepScout
from ..search.deterministic.formation import Formation, shares_for
from ..search.deterministic.launches import Launcher
from ..search.deterministic.pilot import Pilot
from ..search.deterministic.planner import Planner
from ..search.scouts.sweep import Sweep
from .parts import Parts
from .searches import FEW_STEPS, Search, after_pilot, lbfgs_for, pilot_is_due, scouts_for
from .state import State


class DeterministicSearch(Search):
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        super().__init__(parts, settings, reference)
        function, box, budget, scouts = parts.function, parts.box, parts.budget, scouts_for(parts)
        gradients = Gradients(function, parts.choice.backend, box)
        sweep = Sweep(gradients, parts.data.first(), box, budget, parts.ranks, parts.redraw)
        self._pilot = Pilot(scouts, budget)
        self._constrained = bool(function.outputs.constraints)
        self._widens = box.is_closed and function.layout is None
        lbfgs, on_weights = lbfgs_for(parts, gradients, box), function.layout is not None
        deep = DeepScout(lbfgs, on_weights, budget, parts.ranks)
        shares = shares_for(function, parts.data, parts.choice, box, settings.curved)
        self._planner = Planner(
            scouts,
            None if self._constrained else deep,
            Launcher(sweep, box, mutates=function.layout is None),
            Formation(scouts, shares, parts.choice, parts.ranks.size, budget),
            Projection(parts.evaluator, box, budget),
            budget,
            self._widens,
        )

    def begin(self, state: State, rng: np.random.Generator) -> None:
        pool, known = state.pool, state.history.front
        self._piloting = pilot_is_due(self._pilot, state)
        if self._piloting:
            rounds, whole = self._pilot.run(known, pool, rng)
            state = after_pilot(state, rounds, whole, None if self._widens else self._reference)
            region, search = state.region, state.search
            assert region is not None
            if self._widens and self._reference is not None:
                region = region.towards(self._reference)
            for _, outcome in rounds:
                known = outcome.found.offer(known, pool, region)
                search = search._replace(carryover=outcome.carryover)
            state = replace(state, region=region.fitted(pool.values[known]), search=search)
        super().begin(state, rng)
        work = self._planner.begin(pool, known, self.region, state.search, rng)
        self._members = work.members
        # The first front comes early, so that validation sees models that have not overfitted yet.
        self.steps = min(work.steps, FEW_STEPS) if self._piloting else work.steps

    @property
    def reach(self) -> Floats:
        """A pilot has just descended each objective alone, which leaves nothing to explore."""
        return np.full_like(self.region.reach, -np.inf) if self._piloting else self.region.reach

    @property
    def ideal(self) -> Floats:
        return self.region.ideal

    def extend(self, candidates: Indices) -> Indices:
        candidates = self._planner.extend(candidates, self.state.history.nadir)
        region = self._planner.region
        if self._constrained and self._widens:
            # Members beyond the region are never improved, and constraints are what ends a front.
            region = region.around(self.state.pool.values[candidates])
        self.state = replace(self.state, search=self._planner.state, region=region)
        return super().extend(candidates)
