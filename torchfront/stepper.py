"""One iteration of the method: from a state to the next state and its report."""

import math
import time
from dataclasses import replace

import numpy as np

from .arrays import Floats, Indices
from .cap import thin
from .evaluator import Evaluator
from .frame import Frame
from .iteration import Iteration, Tally
from .report import StepReport
from .search.full_batch import FullBatch
from .search.minibatch import Minibatch
from .search.pilot import first_frame, fly, pilot_size
from .search.scouts import Scouts
from .search.step import SearchStep
from .settings import Settings
from .state import Gauge, State
from .stationarity import Stationarity
from .volume import hypervolume

_IMPROVEMENT = 1e-6


class Stepper:
    def __init__(
        self,
        evaluator: Evaluator,
        settings: Settings,
        reference: Floats | None,
        validator: Evaluator | None,
    ) -> None:
        self._evaluator, self._validator = evaluator, validator
        self._settings, self._reference = settings, reference
        self._stationarity = Stationarity(evaluator, settings)
        in_batches = evaluator.data.in_batches
        self._scouts: Scouts = Minibatch(evaluator) if in_batches else FullBatch(evaluator)

    def advance(self, state: State) -> tuple[State, StepReport]:
        """Make one iteration of Algorithm 5."""
        began, settings = time.perf_counter(), self._settings
        rng = np.random.default_rng([state.seed, state.step])
        pool, history = state.pool.fork(state.history.live), state.history
        state, known = self._piloted(replace(state, pool=pool), rng)
        frame, search = state.frame, state.search
        assert frame is not None

        sigma = settings.sigma_at(state.step)
        iteration = Iteration(pool, history, self._evaluator, self._stationarity, settings, sigma)
        if settings.search is None:
            iteration.run(history.front, np.full_like(frame.reach, np.inf))
            candidates = iteration.candidates
        else:
            step = SearchStep(self._evaluator, self._scouts, pool, known, frame, search, rng)
            candidates, search = self._search(iteration, step, known, frame), step.state
        frame = frame.follow(pool.values[candidates])

        def cap(members: Indices) -> Indices:
            return members[thin(pool.values[members], settings.max_points, frame.cap_reference)]

        history = history.advance(candidates, pool, settings.memory, cap)
        state = replace(state, history=history, search=search, frame=frame)
        return self._conclude(state, frame, iteration.tally, began)

    def _search(
        self, iteration: Iteration, step: SearchStep, known: Indices, frame: Frame
    ) -> Indices:
        """Run the paper's steps on a few members, then offer X̂ the old front and the finds."""
        before = self._evaluator.budget.used
        if step.paper_is_due:
            iteration.run(step.members_to_process(), frame.reach)
        iteration.insert(known)
        step.record_paper(iteration.candidates, self._evaluator.budget.used - before)
        return step.run(iteration.candidates)

    def _piloted(self, state: State, rng: np.random.Generator) -> tuple[State, Indices]:
        """Return the state with a frame, and the best members known, after a pilot if one is due.

        A pilot takes at most a quarter of the budget. One that was cut short is made again once
        a budget allows a whole one.
        """
        pool, front, search = state.pool, state.history.front, state.search
        limit = min(self._evaluator.budget.left / 4 / pilot_size(pool.values.shape[1]), 1e9)
        whole = limit >= self._scouts.pilot_cost
        if state.piloted or (state.frame and not whole):
            return state, front
        searching = self._settings.search is not None
        needed = searching or self._reference is None
        legs = fly(self._scouts, front, pool, limit, int(rng.integers(2**31))) if needed else []
        frame = first_frame(pool.values[front], legs, self._reference)
        for _, outcome in legs if searching else ():
            front = outcome.finds.offer(front, pool, frame) if outcome.finds else front
            search = search._replace(memory=outcome.memory)
        piloted = not needed or (whole and not self._evaluator.exhausted)
        frame = frame.fitted(pool.values[front])
        return replace(state, frame=frame, gauge=None, piloted=piloted, search=search), front

    def _conclude(
        self, state: State, frame: Frame, tally: Tally, began: float
    ) -> tuple[State, StepReport]:
        """Measure the new front, and count the step."""
        values = state.pool.values[state.history.front]
        gauge = state.gauge or Gauge.of(frame, len(values))
        held_out = self._validate(state, gauge)
        now, then = frame.volume(values), frame.volume(state.record)
        improved = now - then > _IMPROVEMENT * min(now, (frame.scale / frame.width).prod())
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
            hypervolume=hypervolume(values, gauge.reference, gauge.scale),
            size=len(values),
            stationarity=tally.theta,
            evaluations=math.ceil(round(state.evaluations, 6)),
            processed=tally.processed,
            evaluations_per_point=tally.trials / tally.processed if tally.processed else math.nan,
            line_searches=tally.searches,
            mean_step_size=tally.step_sum / tally.searches if tally.searches else math.nan,
            seconds=state.seconds,
            validation_hypervolume=held_out,
        )

    def _validate(self, state: State, gauge: Gauge) -> float | None:
        if self._validator is None:
            return None
        pool, front = state.pool, state.history.front
        new = front[np.isnan(pool.held_out[front]).all(1)]
        pool.held_out[new] = self._validator.values(pool.points[new])
        return hypervolume(pool.held_out[front], gauge.reference, gauge.scale)
