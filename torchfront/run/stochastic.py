"""A step in which stochastic scouts do all of the training, and the paper's steps sit out."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..evaluation.evaluator import Evaluator
from ..method.descent import Counts
from ..search.stochastic.dispatch import Dispatcher
from ..search.stochastic.pilot import PILOT_STEPS, first_rates, pilot
from ..search.stochastic.plan import Plan
from ..search.stochastic.planner import StochasticSearch
from ..search.stochastic.scout import Scout
from ..sets.member import Archive
from .state import State

# With early stopping, the training front only informs, so it gets little of the work.
_TRAINING_FRONT_SHARE = 0.04


class StochasticStep:
    def __init__(self, evaluator: Evaluator, judge: Evaluator, reference: Floats | None) -> None:
        """The ``judge``'s front steers the scouts: it is ``evaluator``, or else the validator."""
        self._evaluator, self._reference = evaluator, reference
        self._early_stopping = judge is not evaluator
        self._scout = Scout(evaluator, judge)

    def advance(self, state: State, rng: np.random.Generator) -> tuple[State, Indices, Counts]:
        """Return the state with the search's part brought up to date, and the candidates X̂."""
        pool, front = state.pool, state.history.front
        known = state.validation if self._early_stopping else pool.archive(front)
        assert known is not None
        parents = state.plan.parents if state.plan else known
        dispatcher = Dispatcher(self._evaluator, self._scout, known, parents, rng)
        # However short the run, the training front gets a member that was trained.
        dispatcher.reserve = first = self._early_stopping and state.step == 0
        state = self._piloted(state, dispatcher)
        assert state.plan is not None and state.region is not None
        search = StochasticSearch(dispatcher, state.plan, state.region, self._evaluator.box, rng)
        search.run()
        if self._early_stopping:
            plan, chosen = self._due_for_scoring(search.plan, dispatcher, first)
            scored = self._evaluator.score(chosen.members)
            finite = np.flatnonzero(np.isfinite(scored.values).all(1))
            new = pool.store(scored.rows(finite))
            pool.held_out[new] = chosen.values[finite]
            state = replace(state, validation=dispatcher.front)
        else:
            plan, new = search.plan, pool.store(dispatcher.front.without(known))
        return replace(state, region=search.region, plan=plan), pool.merge(front, new), Counts()

    def _piloted(self, state: State, dispatcher: Dispatcher) -> State:
        """Return the state with a region and a plan, after a pilot if one is due.

        A pilot takes at most a quarter of the budget. One that was cut short is made again once
        a budget allows a whole one.
        """
        start, region = dispatcher.front, state.region
        steps = dispatcher.affordable_steps(4 * start.values.shape[1], checks=1)
        due = region is None or (not state.piloted and steps >= PILOT_STEPS)
        if state.plan and not due:
            return state
        shapes = layout.shapes if (layout := self._evaluator.function.layout) else []
        rates = first_rates(start, self._early_stopping and any(len(s) > 1 for s in shapes))
        if region is None or due:
            whole = steps >= PILOT_STEPS
            region, rates = pilot(
                dispatcher, rates, int(np.clip(steps, 0, PILOT_STEPS)), self._reference
            )
            piloted = whole and not self._evaluator.exhausted
            state = replace(state, region=region, indicator=None, piloted=piloted)
        central = ((start.values - region.ideal) / region.width).sum(1).argmin(keepdims=True)
        return replace(state, plan=Plan.start(start.rows(central), rates, region.width))

    def _due_for_scoring(
        self, plan: Plan, dispatcher: Dispatcher, first: bool
    ) -> tuple[Plan, Archive]:
        """Choose the members to score on the training data: the trunk, then the latest ends."""
        evaluator, ends = self._evaluator, dispatcher.ends.without(plan.trunk)
        members = Archive.join([plan.trunk, ends.rows(np.arange(len(ends))[::-1])])
        credit = plan.scoring_credit + _TRAINING_FRONT_SHARE * dispatcher.work
        price = self._scout.steps_to_score(evaluator)
        count = 0 if evaluator.exhausted else credit // price
        count = int(max(0, min(max(count, first), len(members), evaluator.budget.left)))
        return replace(plan, scoring_credit=credit - count * price), members.rows(np.arange(count))
