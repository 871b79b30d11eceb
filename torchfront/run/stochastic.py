"""The search in which stochastic scouts train."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..search.stochastic.plan import Plan
from ..search.stochastic.planner import Planner
from ..sets.member import Archive
from .parts import Parts
from .searches import Search
from .state import State
from .trainer import Trainer

# With early stopping, the training front only informs, so it gets little of the work.
_TRAINING_FRONT_SHARE = 0.04
# The paper's steps save up this share of the scouts' evaluations, where they can run at all.
_PAPER_SHARE = 0.2
# They may run up a debt of what this many training steps cost.
_ADVANCE = 300
# About what they cost on one member, in evaluations.
_MEMBER_COST = 10


class StochasticSearch(Search):
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        super().__init__(settings, reference)
        self._evaluator, self._budget, self._box = parts.evaluator, parts.budget, parts.box
        self._early_stopping, self._exact = settings.early_stopping, parts.exact
        self._trainer = Trainer(parts, settings.early_stopping, reference)
        self._advance = _ADVANCE * self._trainer.dispatcher.costs.step_evaluations

    def begin(self, state: State, rng: np.random.Generator) -> None:
        early, front = self._early_stopping, state.history.front
        known = state.validation if early else state.pool.archive(front)
        assert known is not None
        self._known, self._used = known, self._budget.used
        # However short the run, the training front gets a member that was trained.
        self._first = early and state.step == 0
        super().begin(self._trainer.begin(state, known, self._first, rng), rng)

    @property
    def reach(self) -> Floats:
        return self.region.reach

    def choose(self, front: Indices) -> Indices | None:
        """Each of the paper's evaluations is a pass over the data, so it saves up for a turn."""
        plan, self._before_paper = self.state.plan, self._budget.used
        assert plan is not None
        unsolved = (~self.state.pool.solved[front]).sum()
        due = self._exact and unsolved + _MEMBER_COST <= plan.scoring_credit + self._advance
        return front[:0] if due else None

    def extend(self, candidates: Indices) -> Indices:
        state, pool, dispatcher = self.state, self.state.pool, self._trainer.dispatcher
        assert state.plan is not None
        paper = self._budget.used - self._before_paper
        plan, region = Planner(dispatcher, self._box, self._rng).run(state.plan, self.region)
        if self._early_stopping:
            plan, chosen = self._due_for_scoring(plan)
            scored = self._evaluator.score(chosen.members)
            finite = np.flatnonzero(np.isfinite(scored.values).all(1))
            new = pool.store(scored.rows(finite))
            pool.held_out[new], pool.violation[new] = (
                chosen.values[finite],
                chosen.violation[finite],
            )
            state = replace(state, validation=dispatcher.front)
        else:
            new = pool.store(dispatcher.front.without(self._known))
            earned = _PAPER_SHARE * (self._budget.used - self._used - paper)
            plan = replace(plan, scoring_credit=plan.scoring_credit + earned - paper)
        self.state = replace(state, region=region, plan=plan)
        return pool.merge(pool.merge(candidates, state.history.front), new)

    def _due_for_scoring(self, plan: Plan) -> tuple[Plan, Archive]:
        """Choose the members to score on the training data: the trunk, then the latest ends."""
        dispatcher = self._trainer.dispatcher
        ends = dispatcher.ends.without(plan.trunk)
        members = Archive.join([plan.trunk, ends.rows(np.arange(len(ends))[::-1])])
        credit = plan.scoring_credit + _TRAINING_FRONT_SHARE * dispatcher.work
        price = dispatcher.costs.steps_to_score(self._evaluator)
        count = 0 if self._budget.exhausted else credit // price
        count = int(max(0, min(max(count, self._first), len(members), self._budget.left)))
        return replace(plan, scoring_credit=credit - count * price), members.rows(np.arange(count))
