"""One iteration of the method: from a state to the next state and its report."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices
from .assembly import Assembly
from .cap import thin
from .frame import Frame
from .iteration import Tally
from .paper_step import PaperStep
from .report import StepReport
from .settings import Settings
from .state import Gauge, State
from .stochastic_step import StochasticStep
from .validation import validated


class Stall(NamedTuple):
    """When a front has stopped improving."""

    gain: float
    """The relative gain in hypervolume that still counts."""
    patience: int
    """The steps to wait for one."""


class Stepper:
    def __init__(self, parts: Assembly, settings: Settings, reference: Floats | None) -> None:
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
            state, candidates, tally = self._step.advance(replace(state, pool=pool), rng)
        frame = state.frame
        assert frame is not None

        def cap(members: Indices) -> Indices:
            return members[thin(pool.values[members], settings.max_points, frame.cap_reference)]

        state = replace(
            state, history=state.history.advance(candidates, pool, settings.memory, cap)
        )
        if self._validator:
            state = validated(state, self._validator, settings.max_points)
        return self._conclude(state, frame, tally, began)

    def _conclude(
        self, state: State, frame: Frame, tally: Tally, began: float
    ) -> tuple[State, StepReport]:
        """Measure the new front, and count the step."""
        values = state.result(early := self._settings.early_stopping)
        held_out = values if early else state.pool.held_out[state.history.front]
        frame = frame.fitted(values) if early else frame
        # A noisy first front says little about where later ones will lie.
        gauge = state.gauge or Gauge.of(frame, close=len(values) > 1 and not self._stochastic)
        now, then = frame.volume(values), frame.volume(state.record)
        size = now if self._stochastic else min(now, (frame.scale / frame.width).prod())
        improved = now - then > self.stall.gain * size
        state = replace(
            state,
            step=state.step + 1,
            evaluations=float(self._evaluator.budget.used),
            seconds=state.seconds + time.perf_counter() - began,
            gauge=gauge,
            record=values if improved else state.record,
            idle=0 if improved else state.idle + 1,
        )
        return state, StepReport(
            step=state.step,
            hypervolume=gauge.volume(values),
            size=len(values),
            stationarity=tally.theta,
            evaluations=math.ceil(round(state.evaluations, 6)),
            processed=tally.processed,
            evaluations_per_point=tally.trials / tally.processed if tally.processed else math.nan,
            line_searches=tally.searches,
            mean_step_size=tally.step_sum / tally.searches if tally.searches else math.nan,
            seconds=state.seconds,
            validation_hypervolume=gauge.volume(held_out) if self._validator else None,
        )
