"""A step of the paper's method, joined by the search unless that is turned off."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..evaluation.evaluator import Evaluator
from ..method.descent import Counts, Iteration
from ..method.stationarity import Stationarity
from ..search.deterministic.pilot import first_region, pilot_size, run_pilot
from ..search.deterministic.planner import SearchStep
from ..search.scouts.full_batch import FullBatch
from ..search.scouts.minibatch import Minibatch
from ..search.scouts.protocol import Scouts
from ..sets.region import Region
from .state import State


class PaperStep:
    def __init__(self, evaluator: Evaluator, settings: Settings, reference: Floats | None) -> None:
        self._evaluator, self._settings, self._reference = evaluator, settings, reference
        self._stationarity = Stationarity(evaluator, settings)
        in_batches = evaluator.data.in_batches
        self._scouts: Scouts = Minibatch(evaluator) if in_batches else FullBatch(evaluator)

    def advance(self, state: State, rng: np.random.Generator) -> tuple[State, Indices, Counts]:
        """Return the state with the search's part brought up to date, and the candidates X̂."""
        pool, history, settings = state.pool, state.history, self._settings
        state, known = self._piloted(state, rng)
        region, search = state.region, state.search
        assert region is not None

        sigma = settings.sigma_at(state.step)
        iteration = Iteration(pool, history, self._evaluator, self._stationarity, settings, sigma)
        if settings.search is None:
            iteration.run(history.front, np.full_like(region.reach, np.inf))
            candidates = iteration.candidates
        else:
            step = SearchStep(self._evaluator, self._scouts, pool, known, region, search, rng)
            candidates, search = self._search(iteration, step, known, region), step.state
        region = region.follow(pool.values[candidates])
        return replace(state, search=search, region=region), candidates, iteration.counts

    def _search(
        self, iteration: Iteration, step: SearchStep, known: Indices, region: Region
    ) -> Indices:
        """Run the paper's steps on a few members, then offer X̂ the old front and what scouts find."""
        before = self._evaluator.budget.used
        if step.paper_is_due:
            iteration.run(step.members_to_process(), region.reach)
        iteration.insert(known)
        step.record_paper(iteration.candidates, self._evaluator.budget.used - before)
        return step.run(iteration.candidates)

    def _piloted(self, state: State, rng: np.random.Generator) -> tuple[State, Indices]:
        """Return the state with a region, and the best members known, after a pilot if one is due.

        A pilot takes at most a quarter of the budget. One that was cut short is made again once
        a budget allows a whole one.
        """
        pool, front, search = state.pool, state.history.front, state.search
        limit = min(self._evaluator.budget.left / 4 / pilot_size(pool.values.shape[1]), 1e9)
        whole = limit >= self._scouts.pilot_cost
        if state.piloted or (state.region and not whole):
            return state, front
        searching = self._settings.search is not None
        needed = searching or self._reference is None
        rounds = (
            run_pilot(self._scouts, front, pool, limit, int(rng.integers(2**31))) if needed else []
        )
        region = first_region(pool.values[front], rounds, self._reference)
        for _, outcome in rounds if searching else ():
            front = outcome.found.offer(front, pool, region) if outcome.found else front
            search = search._replace(memory=outcome.memory)
        piloted = not needed or (whole and not self._evaluator.exhausted)
        region = region.fitted(pool.values[front])
        return replace(state, region=region, indicator=None, piloted=piloted, search=search), front
