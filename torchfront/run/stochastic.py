"""One iteration of a run in which stochastic scouts train, and the paper's steps use their span."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..method.algorithm import advance
from ..method.descent import Counts
from ..search.stochastic.planner import Planner
from ..sets.population import Population
from .limits import Stall
from .parts import Parts
from .state import State
from .trainer import Trainer

# With early stopping, the training front only informs, so it gets little of the work.
_TRAINING_FRONT_SHARE = 0.04


class Stochastic:
    """Members are judged on the training rows."""

    _gain, _patience = 1e-4, 30

    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        self._evaluator, self._budget, self._box = parts.evaluator, parts.budget, parts.box
        self._settings, self._trainer = settings, Trainer(parts, settings, reference)
        # Noise keeps feeding a front with small gains, and these steps are long.
        self.stall = Stall(self._gain * len(parts.function.names), self._patience, exact=False)

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[State, Counts]:
        settings, trainer, history = self._settings, self._trainer, state.history
        known, pool = state.result, state.pool.copy()
        state = trainer.begin(replace(state, pool=pool), known, self._reserve(state), rng)
        assert state.plan is not None and state.region is not None
        planner = Planner(trainer.dispatcher, trainer.judging, self._box, rng)
        plan, region, counts = planner.run(state.plan, state.region, settings.sigma_at(state.step))
        state, new = self._store(replace(state, plan=plan, region=region), known)
        found, cap = pool.best(history.front, new), state.cap(settings.max_points)
        return replace(state, history=advance(history, found, pool, cap, settings.memory)), counts

    def _reserve(self, state: State) -> int:
        """Return the evaluations that ``_store`` must be left."""
        return 0

    def _store(self, state: State, known: Population) -> tuple[State, Indices]:
        """Put the step's finds in the pool."""
        return state, state.pool.extend(self._trainer.dispatcher.front.without(known))


class EarlyStopped(Stochastic):
    """Members are judged on the validation rows, and only a few are scored on the training rows."""

    _gain, _patience = 1e-3, 8

    def _reserve(self, state: State) -> int:
        """However short the run, the training front gets a member that was trained."""
        return int(state.step == 0)

    def _store(self, state: State, known: Population) -> tuple[State, Indices]:
        """Score the trunk and then the latest ends, as far as their share of the work pays."""
        dispatcher, plan, pool = self._trainer.dispatcher, state.plan, state.pool
        assert plan is not None
        ends = dispatcher.ends.without(plan.trunk)
        members = Population.join([plan.trunk, ends.rows(np.arange(len(ends))[::-1])])
        credit = plan.scoring_credit + _TRAINING_FRONT_SHARE * dispatcher.work
        price = dispatcher.costs.training_score_steps
        count = max(0 if self._budget.exhausted else credit // price, self._reserve(state))
        count = int(max(0, min(count, len(members), self._budget.left)))
        scored = self._evaluator.score(members.members[:count])
        finite = np.flatnonzero(np.isfinite(scored.values).all(1))
        new = pool.extend(scored.rows(finite))
        pool.held_out[new], pool.violation[new] = members.values[finite], members.violation[finite]
        plan = replace(plan, scoring_credit=credit - count * price)
        return replace(state, validation=dispatcher.front, plan=plan), new
