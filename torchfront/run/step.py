"""One step of a run: from a state to the next state and its report."""

import math
import time
from contextlib import nullcontext
from dataclasses import replace

from ..base.arrays import Floats
from ..base.settings import Settings
from ..method.descent import Counts
from ..method.history import History
from ..report import StepReport
from .exact import Exact
from .parts import Parts
from .state import Indicator, State
from .stochastic import EarlyStopped, Stochastic
from .validation import validated

# Where losses fall together, the volume hides their progress. This factor on their sum counts too.
_DEEPER = 0.99
# The same for the violation, while nothing is feasible.
_CLOSER = 0.999


class Step:
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        self._data, self._validator, self._budget = parts.data, parts.validator, parts.budget
        self._max_points, self._redraw = settings.max_points, parts.redraw
        self._held_out = parts.validation[0] if parts.validation else None
        kind = EarlyStopped if settings.early_stopping else Stochastic
        self._iterate = (kind if parts.stochastic else Exact)(parts, settings, reference)
        self.stall = self._iterate.stall

    def __call__(self, last: State) -> tuple[State, StepReport]:
        began = time.perf_counter()
        if self._redraw:
            self._redraw.begin(last.seed, last.step)
        # Workers start anew with each step, so that a resumed run sees the same augmentation.
        seed = hash((last.seed, last.step)) % 2**31
        with (
            self._data.workers(seed),
            self._held_out.workers(seed) if self._held_out else nullcontext(),
        ):
            state, counts = self._iterate(last, last.rng())
            # No remembered front may be infeasible.
            if state.pool.violation[state.history.live].any():
                state = replace(state, history=History.start(state.history.front, state.pool))
            history, pool = state.history.compacted(state.pool)
            state = replace(state, history=history, pool=pool)
            if self._validator:
                state = validated(state, self._validator, self._max_points)
        if state.violation:
            closer = state.violation < _CLOSER * last.violation
            state = replace(state, idle=0 if closer else state.idle + 1)
        else:
            state = self._judged(state, first=bool(last.violation))
        seconds = state.seconds + time.perf_counter() - began
        used = float(self._budget.used)
        state = replace(state, step=state.step + 1, evaluations=used, seconds=seconds)
        return state, self._report(state, counts)

    def _judged(self, state: State, first: bool) -> State:
        """Note whether the front has improved, as the ``first`` feasible one has.

        That is judged in the search's region, which follows the front, and not by the reported
        hypervolume, whose reference point is fixed and may lie where no member is.
        """
        assert state.region is not None
        values, exact = state.result_values, self.stall.exact
        region = state.region.fitted(values) if state.early_stopping else state.region
        now, then = region.volume(values), region.volume(state.record)
        size = min(now, (region.scale / region.width).prod()) if exact else now
        improved = first or now - then > self.stall.gain * size
        if (weights := state.loss_weights) is not None:
            improved |= (values @ weights).min() < _DEEPER * (state.record @ weights).min()
        # A noisy first front says little about where later ones will lie.
        close = len(values) > 1 and exact
        return replace(
            state,
            indicator=state.indicator or Indicator.of(region, close),
            record=values if improved else state.record,
            idle=0 if improved else state.idle + 1,
        )

    def _report(self, state: State, counts: Counts) -> StepReport:
        values, violation, indicator = state.result_values, state.violation, state.indicator
        held_out = values if state.early_stopping else state.pool.held_out[state.history.front]
        volume = indicator.volume(values) if indicator else 0.0
        held_out_volume = indicator.volume(held_out) if indicator and self._validator else 0.0
        return StepReport(
            step=state.step,
            hypervolume=volume,
            size=0 if violation else len(values),
            stationarity=counts.theta,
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
