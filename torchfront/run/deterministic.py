"""The search that runs beside the paper's steps."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..evaluation.gradients import Gradients
from ..evaluation.projection import Projection
from ..search.deterministic.depth import DeepScout
from ..search.deterministic.effort import floors
from ..search.deterministic.formation import Formation
from ..search.deterministic.launches import Launcher
from ..search.deterministic.pilot import Pilot
from ..search.deterministic.planner import Planner
from ..search.scouts.lbfgs import Lbfgs
from ..search.scouts.sweep import Sweep
from .parts import Parts
from .searches import Search, after_pilot, pilot_is_due, scouts_for
from .state import State


class DeterministicSearch(Search):
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        super().__init__(settings, reference)
        function, box, budget, scouts = parts.function, parts.box, parts.budget, scouts_for(parts)
        gradients = Gradients(function, parts.choice.backend, box)
        batch = parts.data.first()
        sweep = Sweep(gradients, batch, box, budget, parts.ranks)
        self._pilot, self._in_batches = Pilot(scouts, budget), parts.data.in_batches
        self._constrained = bool(function.outputs.constraints)
        self._widens = box.is_closed and function.layout is None
        lbfgs = Lbfgs(gradients, batch, box, budget)
        deep = DeepScout(lbfgs, function.layout is not None, budget, parts.ranks)
        self._planner = Planner(
            scouts,
            None if self._in_batches or self._constrained else deep,
            Launcher(sweep, box, mutates=function.layout is None),
            Formation(scouts, parts.choice, parts.ranks.size, budget),
            parts.evaluator,
            Projection(parts.evaluator, box, budget),
            budget,
            floors(
                function.layout is not None,
                function.has_hooks,
                self._in_batches,
                self._constrained,
                parts.choice.light,
            ),
            self._widens,
        )

    def begin(self, state: State, rng: np.random.Generator) -> None:
        pool, known = state.pool, state.history.front
        self._piloting = pilot_is_due(self._pilot, state)
        if self._piloting:
            rounds, whole = self._pilot.run(known, pool, rng)
            state = after_pilot(state, rounds, whole, self._reference)
            region, search = state.region, state.search
            assert region is not None
            region = replace(region, roomy=region.given and self._widens)
            for _, outcome in rounds:
                known = outcome.found.offer(known, pool, region) if outcome.found else known
                search = search._replace(carryover=outcome.carryover)
            state = replace(state, region=region.fitted(pool.values[known]), search=search)
        super().begin(state, rng)
        self._planner.begin(pool, known, self.region, state.search, rng)

    @property
    def reach(self) -> Floats:
        """A pilot has just descended each objective alone, which leaves nothing to explore."""
        return np.full_like(self.region.reach, -np.inf) if self._piloting else self.region.reach

    def choose(self, front: Indices) -> Indices | None:
        """On a long loader each evaluation is a pass, so the paper's steps save up for a turn.

        Under constraints they sit out, as their directions lead out of the feasible set.
        """
        if self._constrained or (self._in_batches and not self._planner.paper_is_affordable):
            return None
        return self._planner.members_to_process()

    def extend(self, candidates: Indices) -> Indices:
        candidates = self._planner.extend(candidates, self.state.history.nadir)
        region = self._planner.region
        if self._constrained and self._widens:
            # Members beyond the region are never improved, and constraints are what ends a front.
            region = region.around(self.state.pool.values[candidates])
        self.state = replace(self.state, search=self._planner.state, region=region)
        return super().extend(candidates)
