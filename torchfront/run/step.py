"""One iteration of the method: from a state to the next state and its report."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..method.descent import Counts
from ..report import StepReport
from ..sets.cap import thin
from ..sets.region import Region
from ..setup.assembly import Parts
from .deterministic import PaperStep
from .state import Indicator, State
from .stochastic import StochasticStep
from .validation import validated


class Stall(NamedTuple):
    """When a front has stopped improving."""

    gain: float
    """The relative gain in hypervolume that still counts."""
    patience: int
    """The steps to wait for one."""


class Stepper:
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        evaluator, validator = parts.evaluator, parts.validator
        self._evaluator, self._validator, self._settings = evaluator, validator, settings
        self._stochastic = parts.stochastic
        judge = validator if validator and settings.early_stopping else evaluator
        self._step: PaperStep | StochasticStep
        if parts.stochastic:
            self._step = StochasticStep(evaluator, judge, reference)
            # Noise keeps feeding a front with small gains, and these steps are long.
            m = len(evaluator.function.names)
            self.stall = Stall(1e-3 * m, 8) if settings.early_stopping else Stall(1e-4 * m, 30)
        else:
            self._step, self.stall = PaperStep(evaluator, settings, reference), Stall(1e-6, 30)

    def advance(self, state: State) -> tuple[State, StepReport]:
        """Make one iteration of Algorithm 5."""
        began, settings = time.perf_counter(), self._settings
        rng = np.random.default_rng([state.seed, state.step])
        pool = state.pool.fork(state.history.live)
        # Workers start anew with each step, so that a resumed run sees the same augmentation.
        with self._evaluator.data.workers(seed=hash((state.seed, state.step)) % 2**31):
            state, candidates, counts = self._step.advance(replace(state, pool=pool), rng)
        region = state.region
        assert region is not None

        def cap(members: Indices) -> Indices:
            return members[thin(pool.values[members], settings.max_points, region.cap_reference)]

        state = replace(
            state, history=state.history.advance(candidates, pool, settings.memory, cap)
        )
        if self._validator:
            state = validated(state, self._validator, settings.max_points)
        return self._conclude(state, region, counts, began)

    def _conclude(
        self, state: State, region: Region, counts: Counts, began: float
    ) -> tuple[State, StepReport]:
        """Measure the new front, and count the step."""
        values = state.result(early := self._settings.early_stopping)
        held_out = values if early else state.pool.held_out[state.history.front]
        region = region.fitted(values) if early else region
        # A noisy first front says little about where later ones will lie.
        indicator = state.indicator or Indicator.of(
            region, close=len(values) > 1 and not self._stochastic
        )
        now, then = region.volume(values), region.volume(state.record)
        size = now if self._stochastic else min(now, (region.scale / region.width).prod())
        improved = now - then > self.stall.gain * size
        state = replace(
            state,
            step=state.step + 1,
            evaluations=float(self._evaluator.budget.used),
            seconds=state.seconds + time.perf_counter() - began,
            indicator=indicator,
            record=values if improved else state.record,
            idle=0 if improved else state.idle + 1,
        )
        return state, StepReport(
            step=state.step,
            hypervolume=indicator.volume(values),
            size=len(values),
            stationarity=counts.theta,
            evaluations=math.ceil(round(state.evaluations, 6)),
            processed=counts.processed,
            evaluations_per_point=counts.trials / counts.processed
            if counts.processed
            else math.nan,
            line_searches=counts.searches,
            mean_step_size=counts.step_sum / counts.searches if counts.searches else math.nan,
            seconds=state.seconds,
            validation_hypervolume=indicator.volume(held_out) if self._validator else None,
        )
