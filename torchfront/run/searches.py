"""What joins the paper's steps on exact gradients: the common part, and ``search=None``."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.box import Box
from ..base.settings import Settings
from ..evaluation.gradients import Gradients
from ..search.deterministic.pilot import Pilot, PilotRound, first_region
from ..search.scouts.constrained import Constrained
from ..search.scouts.full_batch import FullBatch
from ..search.scouts.lbfgs import Lbfgs
from ..search.scouts.protocol import Scouts
from ..search.scouts.redrawn import Redrawn
from ..sets.cap import greedy
from ..sets.region import Region
from .parts import Parts
from .state import State
from .trainer import Trainer

# Without a search beside them, this many members take this many L-BFGS steps an iteration.
_MEMBERS, _CHEAP_MEMBERS, FEW_STEPS = 4, 32, 4


class Search:
    """A ``method.algorithm.Search`` that carries the state through a step."""

    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        self._max_points, self._reference = settings.max_points, reference
        self._everyone = settings.all_members_step
        self._members = max(_CHEAP_MEMBERS if parts.choice.cheap else _MEMBERS, parts.ranks.size)
        self.steps = 1 if self._everyone else FEW_STEPS

    def begin(self, state: State, rng: np.random.Generator) -> None:
        """Begin a step. At its end, ``state`` has what the search has learnt."""
        self.state, self._rng = state, rng

    @property
    def region(self) -> Region:
        assert self.state.region is not None
        return self.state.region

    @property
    def reach(self) -> Floats:
        return np.full_like(self.region.reach, np.inf) if self._everyone else self.region.reach

    @property
    def ideal(self) -> Floats | None:
        """The point that refinement heads for. Without end scouts it would neglect the ends."""
        return None

    def choose(self, front: Indices) -> Indices:
        """Take the members that make up most of the hypervolume, among those that can still move.

        The settled ones join them, as they cost nothing unless it is their turn to explore.
        """
        if self._everyone:
            return front
        pool, region = self.state.pool, self.region
        front = front[(pool.values[front] <= region.reach).all(1)]
        settled, moving = front[pool.settled[front]], front[~pool.settled[front]]
        chosen = moving[greedy(pool.values[moving], self._members, region.reference)]
        return np.r_[chosen, settled]

    def extend(self, candidates: Indices) -> Indices:
        region = self.region.follow(self.state.pool.values[candidates])
        self.state = replace(self.state, region=region)
        return candidates

    def cap(self, members: Indices) -> Indices:
        return self.state.cap(self._max_points)(members)


class NoSearch(Search):
    """The paper's steps alone. A pilot only sets the reference point for the log and the cap."""

    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        super().__init__(parts, settings, reference)
        on_loader = parts.data.in_batches and reference is None
        on_training_rows = replace(settings, early_stopping=False)
        self._trainer = Trainer(parts, on_training_rows, None) if on_loader else None
        # The steepest steps take the variables as they come, and so does the pilot beside them.
        box = replace(parts.box, has_units=settings.curved)
        self._pilot = Pilot(scouts_for(parts, box), parts.budget)

    def begin(self, state: State, rng: np.random.Generator) -> None:
        region, front = state.region, state.history.front
        if self._trainer and not state.piloted:
            state = self._trainer.begin(state, state.pool.rows(front), 0, rng)
            state = replace(state, plan=None) if state.piloted else state
        elif pilot_is_due(self._pilot, state):
            rounds: list[PilotRound] = []
            whole = True
            if self._reference is None:
                rounds, whole = self._pilot.run(front, state.pool, rng)
            state = after_pilot(state, rounds, whole, self._reference)
        if state.region and state.region is not region:
            state = replace(state, region=state.region.fitted(state.pool.values[front]))
        super().begin(state, rng)

    def choose(self, front: Indices) -> Indices:
        """Nothing else widens a front of two objectives, so its ends always step.

        Among more objectives, the best in one is a corner that holds next to no hypervolume.
        """
        chosen, values = super().choose(front), self.state.pool.values[front]
        return np.r_[chosen, front[values.argmin(0)]] if values.shape[1] == 2 else chosen


def scouts_for(parts: Parts, box: Box | None = None) -> Scouts:
    box, budget = box or parts.box, parts.budget
    gradients = Gradients(parts.function, parts.choice.backend, box, with_constraints=True)
    lbfgs = lbfgs_for(parts, gradients, box)
    if gradients.constraints:
        return Constrained(lbfgs, parts.evaluator, box, budget, parts.ranks)
    return FullBatch(lbfgs, parts.choice, box, budget, parts.ranks)


def lbfgs_for(parts: Parts, gradients: Gradients, box: Box) -> Lbfgs:
    if parts.redraw:
        return Redrawn(gradients, parts.redraw, parts.evaluator, box, parts.budget)
    return Lbfgs(gradients, parts.data.first(), box, parts.budget)


def pilot_is_due(pilot: Pilot, state: State) -> bool:
    """A pilot that was cut short is made again once a budget allows a whole one."""
    affordable = pilot.is_affordable(state.pool.values.shape[1])
    return not state.piloted and (state.region is None or affordable)


def after_pilot(
    state: State, rounds: list[PilotRound], whole: bool, reference: Floats | None
) -> State:
    region = first_region(state.pool.values[state.history.front], rounds, reference)
    return replace(state, region=region, indicator=None, piloted=whole)
