"""The search for a first feasible point, and each new member's constraints."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices
from ..evaluation.evaluator import Evaluator
from ..evaluation.gradients import Gradients
from ..evaluation.projection import Projection
from ..search.aim import Aim
from ..search.mutation import redraw
from ..search.scouts.constrained import Constrained
from ..search.scouts.sweep import SWEEP_COST, Sweep
from ..sets.member import Member
from ..sets.population import Population
from .parts import Parts
from .searches import scouts_for
from .state import State

# Far from the feasible set, Gauss-Newton steps are often cut short.
_ROUNDS = 20
# The evaluations of a scout, and the number of starts where a call takes many points or one.
_ALLOWANCE, _MANY, _FEW = 120, 16, 4
# The objectives only break ties here.
_GREED = 1e-6


class Feasibility:
    """One step's attempt: project the closest point, and else descend the misses from many."""

    def __init__(self, parts: Parts) -> None:
        function, self._box, self._budget = parts.function, parts.box, parts.budget
        self._evaluator, self._constraints = parts.evaluator, function.outputs.constraints
        self._project = Projection(self._evaluator, self._box, self._budget)
        self._scouts = None if parts.data.in_batches else scouts_for(parts)
        gradients = Gradients(function, parts.choice.backend, self._box, with_constraints=True)
        self._sweep = Sweep(
            gradients, parts.data.first(), self._box, self._budget, parts.ranks, parts.redraw
        )
        self._count = 1 if function.layout else _MANY if parts.choice.vectorized else _FEW

    def __call__(self, state: State, rng: np.random.Generator) -> State:
        """Return the state with the feasible points found, or else with the closest."""
        closest = state.pool.rows(state.history.front)
        start, known = closest.members[0].point[None], closest.outputs[:1]
        points, outputs = self._project(start, known, _ROUNDS)
        missed = np.isnan(self._constraints.admit(outputs)).any()
        if missed and isinstance(self._scouts, Constrained):
            starts = self._starts(points, outputs, rng)
            weights = 1 / np.where(closest.values != 0, np.abs(closest.values), 1)
            aim, seed = Aim.weighted(weights.repeat(len(starts), 0)), int(rng.integers(2**31))
            if ended := self._scouts.descend(starts, aim, _ALLOWANCE, seed, _GREED):
                points, outputs = torch.cat([points, ended[0]]), np.vstack([outputs, ended[1]])
        members = [Member(point, {}) for point in points[np.isfinite(outputs).all(1)]]
        found = self._evaluator.tabulate(members, self._evaluator.measure(members))
        return state.restarted(closest.merge(found))

    def _starts(self, point: Tensor, outputs: Floats, rng: np.random.Generator) -> Tensor:
        """Return the point, and for a function also mutants and sweeps, which leave its basin."""
        others = point.repeat(self._count - 1, 1)
        which = rng.random(others.shape) < rng.random((len(others), 1))
        others = redraw(others, which, self._box, rng)
        if len(swept := others[::3]) and SWEEP_COST * len(swept) < self._budget.left / 2:
            pinned = rng.random(swept.shape) < rng.random((len(swept), 1)) / 2
            seed = int(rng.integers(2**31))
            others[::3] = self._sweep(swept, pinned, self._weights_of_misses(outputs[0]), seed)
        return torch.cat([point, others])

    def _weights_of_misses(self, outputs: Floats) -> Floats:
        """Return weights on the outputs under which each missed element counts the same."""
        constraints, weights = self._constraints, np.zeros_like(outputs)
        elements = outputs[-len(constraints) :]
        excess = elements - elements.clip(*constraints.targets)
        missed = constraints.misses(elements) > 0
        np.divide(1, excess, out=weights[-len(constraints) :], where=missed)
        return weights


def note_constraints(new: Indices, pool: Population, evaluator: Evaluator) -> None:
    """Measure the constraints of members that came with their values alone."""
    if len(new := new[np.isnan(pool.constraints[new]).any(1)]):
        scored = evaluator.score(pool.rows(new).members, counted=False)
        pool.constraints[new] = scored.constraints
