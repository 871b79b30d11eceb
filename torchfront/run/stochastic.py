"""The search in which stochastic scouts do all of the training, and the paper's steps sit out."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..search.stochastic.costs import Costs
from ..search.stochastic.dispatch import Dispatcher
from ..search.stochastic.pilot import PILOT_STEPS, first_rates, pilot
from ..search.stochastic.plan import Plan
from ..search.stochastic.planner import Planner
from ..search.stochastic.prices import spreads
from ..search.stochastic.scout import Scout
from ..sets.member import Archive
from .parts import Parts
from .searches import Search
from .state import State

# With early stopping, the training front only informs, so it gets little of the work.
_TRAINING_FRONT_SHARE = 0.04
# A pilot takes at most one part in this many of the budget.
_PILOT_PARTS = 4


class StochasticSearch(Search):
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        super().__init__(settings, reference)
        self._evaluator, self._budget = parts.evaluator, parts.budget
        self._box, self._ranks = parts.box, parts.ranks
        self._early_stopping, layout = settings.early_stopping, parts.function.layout
        judge = parts.validator if parts.validator and self._early_stopping else parts.evaluator
        self._costs = Costs(parts.function, parts.data, parts.evaluator, judge)
        self._scout = Scout(parts.function, parts.data, judge, parts.box, parts.budget)
        matrices = layout is not None and any(len(shape) > 1 for shape in layout.shapes)
        self._decays = self._early_stopping and matrices

    def choose(self, front: Indices) -> None:
        return None

    def extend(self, candidates: Indices) -> Indices:
        state, pool = self.state, self.state.pool
        known = state.validation if self._early_stopping else pool.archive(state.history.front)
        assert known is not None
        # However short the run, the training front gets a member that was trained.
        first = self._early_stopping and state.step == 0
        dispatcher = Dispatcher(self._scout, self._costs, self._budget, self._ranks, self._rng)
        if state.plan:
            dispatcher.begin(known, state.plan.parents, state.plan.spreads, reserve=first)
        else:
            units = spreads(self._evaluator.constraints, known.constraints[0])
            dispatcher.begin(known, known, units, reserve=first)
        state = self._piloted(state, dispatcher)
        assert state.plan is not None and state.region is not None
        planner = Planner(dispatcher, self._costs, self._box, self._rng)
        plan, region = planner.run(state.plan, state.region)
        if self._early_stopping:
            plan, chosen = self._due_for_scoring(plan, dispatcher, first)
            scored = self._evaluator.score(chosen.members)
            finite = np.flatnonzero(np.isfinite(scored.values).all(1))
            new = pool.store(scored.rows(finite))
            pool.held_out[new], pool.violation[new] = (
                chosen.values[finite],
                chosen.violation[finite],
            )
            state = replace(state, validation=dispatcher.front)
        else:
            new = pool.store(dispatcher.front.without(known))
        self.state = replace(state, region=region, plan=plan)
        return pool.merge(candidates, new)

    def _piloted(self, state: State, dispatcher: Dispatcher) -> State:
        """Return the state with a region and a plan, after a pilot if one is due.

        A pilot that was cut short is made again once a budget allows a whole one.
        """
        start, region = dispatcher.front, state.region
        steps = dispatcher.affordable_steps(_PILOT_PARTS * start.values.shape[1], checks=1)
        whole = steps >= PILOT_STEPS
        due = region is None or (whole and not state.piloted)
        if state.plan and not due:
            return state
        rates = first_rates(start, self._decays)
        if region is None or due:
            length = int(np.clip(steps, 0, PILOT_STEPS))
            region, rates = pilot(dispatcher, rates, length, self._reference)
            piloted = whole and not self._budget.exhausted
            state = replace(state, region=region, indicator=None, piloted=piloted)
        central = ((start.values - region.ideal) / region.width).sum(1).argmin(keepdims=True)
        return replace(
            state, plan=Plan.start(start.rows(central), rates, region.width, dispatcher.spreads)
        )

    def _due_for_scoring(
        self, plan: Plan, dispatcher: Dispatcher, first: bool
    ) -> tuple[Plan, Archive]:
        """Choose the members to score on the training data: the trunk, then the latest ends."""
        ends = dispatcher.ends.without(plan.trunk)
        members = Archive.join([plan.trunk, ends.rows(np.arange(len(ends))[::-1])])
        credit = plan.scoring_credit + _TRAINING_FRONT_SHARE * dispatcher.work
        price = self._costs.steps_to_score(self._evaluator)
        count = 0 if self._budget.exhausted else credit // price
        count = int(max(0, min(max(count, first), len(members), self._budget.left)))
        return replace(plan, scoring_credit=credit - count * price), members.rows(np.arange(count))
