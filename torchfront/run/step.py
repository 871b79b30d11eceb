"""One step of a run: from a state to the next state and its report."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.settings import Settings
from ..method.algorithm import iterate
from ..method.descent import Counts, Descent
from ..method.line_search import LineSearch
from ..method.stationarity import Stationarity
from ..report import StepReport
from .deterministic import DeterministicSearch
from .parts import Parts
from .searches import NoSearch, Search
from .state import Indicator, State
from .stochastic import StochasticSearch
from .validation import validated

# Where losses fall together, the volume hides their progress. This factor on their sum counts too.
_DEEPER = 0.99


class Stall(NamedTuple):
    """When a front has stopped improving."""

    gain: float
    """The relative gain in hypervolume that still counts."""
    patience: int
    """The steps to wait for one."""

    @classmethod
    def of(cls, stochastic: bool, early_stopping: bool, m: int) -> "Stall":
        """Noise keeps feeding a front with small gains, and stochastic steps are long."""
        if not stochastic:
            return cls(gain=1e-6, patience=30)
        return cls(1e-3 * m, patience=8) if early_stopping else cls(1e-4 * m, patience=30)


class Step:
    """Puts the method and a search together, and calls them on a state."""

    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        evaluator, box, budget, ranks = parts.evaluator, parts.box, parts.budget, parts.ranks
        self._data, self._validator, self._stochastic = (
            parts.data,
            parts.validator,
            parts.stochastic,
        )
        self._evaluator, self._budget, self._settings = evaluator, budget, settings
        stationarity = Stationarity(evaluator, box, budget, ranks, settings)
        line_search = LineSearch(
            evaluator, box, budget, settings, parts.choice.vectorized, ranks.size
        )
        self._descent = Descent(stationarity, line_search, box, budget, settings)
        searching = StochasticSearch if parts.stochastic else DeterministicSearch
        self._search: Search = (searching if settings.search else NoSearch)(
            parts, settings, reference
        )
        self.stall = Stall.of(parts.stochastic, settings.early_stopping, len(evaluator.names))

    def __call__(self, state: State) -> tuple[State, StepReport]:
        began, settings, search = time.perf_counter(), self._settings, self._search
        pool = state.pool.fork(state.history.live)
        # Workers start anew with each step, so that a resumed run sees the same augmentation.
        with self._data.workers(seed=hash((state.seed, state.step)) % 2**31):
            search.begin(replace(state, pool=pool), np.random.default_rng([state.seed, state.step]))
            self._descent.begin(pool, settings.sigma_at(state.step))
            history = iterate(state.history, pool, self._descent, search, settings.memory)
        new = np.setdiff1d(history.live, state.history.live)
        if not self._evaluator.confirms(pool.points[new], pool.values[new]):
            self._budget.take_back_to(state.evaluations)
            return self(state)
        state = replace(search.state, history=history)
        if self._validator:
            state = validated(state, self._validator, settings.max_points)
        state = self._counted(state, time.perf_counter() - began)
        return state, self._report(state, self._descent.counts)

    def _counted(self, state: State, seconds: float) -> State:
        """Count the step, and note whether the front has improved.

        That is judged in the search's region, which follows the front, and not by the reported
        hypervolume, whose reference point is fixed and may lie where no member is.
        """
        values, region = state.result(self._settings.early_stopping), self._search.region
        region = region.fitted(values) if self._settings.early_stopping else region
        now, then = region.volume(values), region.volume(state.record)
        size = now if self._stochastic else min(now, (region.scale / region.width).prod())
        improved = now - then > self.stall.gain * size
        if (weights := state.loss_weights) is not None:
            improved |= (values @ weights).min() < _DEEPER * (state.record @ weights).min()
        # A noisy first front says little about where later ones will lie.
        close = len(values) > 1 and not self._stochastic
        return replace(
            state,
            step=state.step + 1,
            evaluations=float(self._budget.used),
            seconds=state.seconds + seconds,
            indicator=state.indicator or Indicator.of(region, close),
            record=values if improved else state.record,
            idle=0 if improved else state.idle + 1,
        )

    def _report(self, state: State, counts: Counts) -> StepReport:
        assert state.indicator is not None
        values = state.result(early := self._settings.early_stopping)
        held_out = values if early else state.pool.held_out[state.history.front]
        return StepReport(
            step=state.step,
            hypervolume=state.indicator.volume(values),
            size=len(values),
            stationarity=counts.theta,
            evaluations=math.ceil(round(state.evaluations, 6)),
            processed=counts.processed,
            evaluations_per_point=_mean(counts.trials, counts.processed),
            line_searches=counts.searches,
            mean_step_size=_mean(counts.step_sum, counts.searches),
            seconds=state.seconds,
            validation_hypervolume=state.indicator.volume(held_out) if self._validator else None,
        )


def _mean(total: float, count: int) -> float:
    return total / count if count else math.nan
