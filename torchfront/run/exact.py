"""One iteration of a run whose values have exact gradients, so that members step as they are."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.settings import Settings
from ..method.algorithm import iterate
from ..method.descent import Counts, Descent
from .deterministic import DeterministicSearch
from .feasibility import Feasibility, note_constraints
from .limits import Stall
from .parts import Parts
from .searches import NoSearch
from .state import State


class Exact:
    stall = Stall(gain=1e-6, patience=30, exact=True)

    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        if parts.redraw and settings.direction == "auto":
            # The paper's steps see only the points that score the members, and would overfit them.
            settings = replace(settings, direction="steepest")
        self._evaluator, self._budget, self._settings = parts.evaluator, parts.budget, settings
        self._descent = Descent(
            parts.evaluator, parts.box, parts.budget, parts.ranks, settings, parts.choice.vectorized
        )
        searching = DeterministicSearch if settings.search else NoSearch
        self._search = searching(parts, settings, reference)
        self._feasibility = Feasibility(parts) if parts.evaluator.constraints else None

    def __call__(self, last: State, rng: np.random.Generator) -> tuple[State, Counts]:
        state, settings, search, evaluator = last, self._settings, self._search, self._evaluator
        if self._feasibility and state.violation:
            state = self._feasibility(state, rng)
        if state.violation:
            return state, Counts()
        pool = state.pool.copy()
        search.begin(replace(state, pool=pool), rng)
        self._descent.begin(pool, settings.sigma_at(state.step), search.region.scale, search.ideal)
        history = iterate(state.history, pool, self._descent, search, settings.memory)
        new = np.setdiff1d(history.live, state.history.live)
        note_constraints(new, pool, evaluator)
        if evaluator.needs_confirming:
            outputs = np.hstack([pool.values[new], pool.constraints[new]])
            if not evaluator.confirms(pool.points(new), outputs, search.region.unit):
                # Batches of points gave wrong values, so the step is made again without them.
                self._budget.take_back_to(last.evaluations)
                return self(last, last.rng())
        return replace(search.state, history=history), self._descent.counts
