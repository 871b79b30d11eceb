"""A step of the paper's method, joined by the search unless that is turned off."""

from dataclasses import replace

import numpy as np

from .arrays import Floats, Indices
from .evaluator import Evaluator
from .frame import Frame
from .iteration import Iteration, Tally
from .search.full_batch import FullBatch
from .search.minibatch import Minibatch
from .search.pilot import first_frame, fly, pilot_size
from .search.scouts import Scouts
from .search.step import SearchStep
from .settings import Settings
from .state import State
from .stationarity import Stationarity


class PaperStep:
    def __init__(self, evaluator: Evaluator, settings: Settings, reference: Floats | None) -> None:
        self._evaluator, self._settings, self._reference = evaluator, settings, reference
        self._stationarity = Stationarity(evaluator, settings)
        in_batches = evaluator.data.in_batches
        self._scouts: Scouts = Minibatch(evaluator) if in_batches else FullBatch(evaluator)

    def advance(self, state: State, rng: np.random.Generator) -> tuple[State, Indices, Tally]:
        """Return the state with the search's part brought up to date, and the candidates X̂."""
        pool, history, settings = state.pool, state.history, self._settings
        state, known = self._piloted(state, rng)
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
        return replace(state, search=search, frame=frame), candidates, iteration.tally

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
