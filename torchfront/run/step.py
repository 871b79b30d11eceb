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
from ..method.history import History
from ..method.line_search import LineSearch
from ..method.stationarity import Stationarity
from ..report import StepReport
from .deterministic import DeterministicSearch
from .feasibility import Feasibility, note_constraints
from .parts import Parts
from .searches import NoSearch, Search
from .state import Indicator, State
from .stochastic import StochasticSearch
from .validation import validated

# Where losses fall together, the volume hides their progress. This factor on their sum counts too.
_DEEPER = 0.99
# The same for the violation, while nothing is feasible.
_CLOSER = 0.999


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
        self._data, self._validator = parts.data, parts.validator
        self._stochastic = parts.stochastic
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
        seeks = evaluator.constraints and not parts.stochastic
        self._feasibility = Feasibility(parts) if seeks else None
        self.stall = Stall.of(parts.stochastic, settings.early_stopping, len(evaluator.names))

    def __call__(self, last: State) -> tuple[State, StepReport]:
        began, early = time.perf_counter(), self._settings.early_stopping
        state, rng, counts = last, np.random.default_rng([last.seed, last.step]), Counts()
        # Workers start anew with each step, so that a resumed run sees the same augmentation.
        with self._data.workers(seed=hash((state.seed, state.step)) % 2**31):
            if self._feasibility and state.violation(early):
                state = self._feasibility(state, rng)
            if self._stochastic or not state.violation(early):
                if (stepped := self._iterate(state, rng)) is None:
                    self._budget.take_back_to(last.evaluations)
                    return self(last)
                state, counts = stepped, self._descent.counts
        if self._validator:
            state = validated(state, self._validator, self._settings)
        if state.violation(early):
            closer = state.violation(early) < _CLOSER * last.violation(early)
            state = replace(state, idle=0 if closer else state.idle + 1)
        else:
            state = self._judged(state, first=bool(last.violation(early)))
        seconds = state.seconds + time.perf_counter() - began
        used = float(self._budget.used)
        state = replace(state, step=state.step + 1, evaluations=used, seconds=seconds)
        return state, self._report(state, counts)

    def _iterate(self, state: State, rng: np.random.Generator) -> State | None:
        """Return the next state, or None if batches of points turn out to give wrong values."""
        settings, search, pool = self._settings, self._search, state.pool.fork(state.history.live)
        search.begin(replace(state, pool=pool), rng)
        self._descent.begin(pool, settings.sigma_at(state.step))
        history = iterate(state.history, pool, self._descent, search, settings.memory)
        if pool.violation[history.live].any():  # No remembered front may be infeasible.
            history = History.start(history.front, pool)
        new = np.setdiff1d(history.live, state.history.live)
        note_constraints(new, pool, self._evaluator)
        if self._evaluator.needs_confirming:
            outputs = np.hstack([pool.values[new], pool.constraints[new]])
            if not self._evaluator.confirms(pool.points[new], outputs, search.region.unit):
                return None
        return replace(search.state, history=history)

    def _judged(self, state: State, first: bool) -> State:
        """Note whether the front has improved, as the ``first`` feasible one has.

        That is judged in the search's region, which follows the front, and not by the reported
        hypervolume, whose reference point is fixed and may lie where no member is.
        """
        values, region = state.result(self._settings.early_stopping), self._search.region
        region = region.fitted(values) if self._settings.early_stopping else region
        now, then = region.volume(values), region.volume(state.record)
        size = now if self._stochastic else min(now, (region.scale / region.width).prod())
        improved = first or now - then > self.stall.gain * size
        if (weights := state.loss_weights) is not None:
            improved |= (values @ weights).min() < _DEEPER * (state.record @ weights).min()
        # A noisy first front says little about where later ones will lie.
        close = len(values) > 1 and not self._stochastic
        return replace(
            state,
            indicator=state.indicator or Indicator.of(region, close),
            record=values if improved else state.record,
            idle=0 if improved else state.idle + 1,
        )

    def _report(self, state: State, counts: Counts) -> StepReport:
        values = state.result(early := self._settings.early_stopping)
        held_out = values if early else state.pool.held_out[state.history.front]
        violation, indicator = state.violation(early), state.indicator
        volume = indicator.volume(values) if indicator else 0.0
        held_out_volume = indicator.volume(held_out) if indicator and self._validator else 0.0
        return StepReport(
            step=state.step,
            hypervolume=volume,
            size=0 if violation else len(values),
            stationarity=math.nan if self._evaluator.constraints else counts.theta,
            evaluations=math.ceil(round(state.evaluations, 6)),
            processed=counts.processed,
            evaluations_per_point=_mean(counts.trials, counts.processed),
            line_searches=counts.searches,
            mean_step_size=_mean(counts.step_sum, counts.searches),
            seconds=state.seconds,
            validation_hypervolume=held_out_volume if self._validator else None,
            violation=violation,
        )


def _mean(total: float, count: int) -> float:
    return total / count if count else math.nan
