"""Scalarized subproblems under constraints: the method of multipliers, then a projection."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, from_host
from ..directions.curvature import Curvature
from ..evaluation.gradients import GRADIENT_COST
from ..evaluation.problem import CountedProblem
from ..evaluation.projection import Projection
from ..sets.population import Population
from .lagrangian import Lagrangian
from .lbfgs import descend_on_all_ranks
from .local import Solutions, Subproblems, WarmStart
from .scalarization import Scalarization

# The penalty parameter of each run of L-BFGS, after which the multipliers are updated. Without
# multipliers, a descent would end outside by about the variables' ranges over this number.
_PENALTIES = (30, 100, 300)
_PAIRS = 20
# Random differences, each of this share of the variables' ranges, give all slopes' sizes at once.
_PROBES, _PROBE_LENGTH = 4, 1e-3
# A slope counts as at least this share of its median over the starts, since a probe may miss it.
_LEAST_SLOPE = 0.3
# Half of the augmentation weights are divided by up to ten to this power.
_LESS_AUGMENTATION = 3
# The descents get this share of the evaluations. The rest is for the probes and the projection.
_DESCENT_SHARE = 0.8


class ConstrainedSolver:
    """A ``LocalSolver`` that finds only feasible points, but may pass through others."""

    shortest = for_payoff = 60.0
    longest = 200.0

    def __init__(self, problem: CountedProblem) -> None:
        self._problem, self._constraints = problem, problem.constraints
        self._project = Projection(problem)

    def sketch(self, subproblems: Subproblems, allowance: float, seed: int) -> Solutions | None:
        return self.solve(subproblems, allowance, None, seed)

    def solve(
        self, subproblems: Subproblems, allowance: float, warm: WarmStart | None, seed: int
    ) -> Solutions | None:
        """The path has only the starts and the ends, and NaN for those that are infeasible."""
        merit = _less_augmented(subproblems.scalarization, np.random.default_rng([seed, 1]))
        if (ended := self.descend(subproblems.starts, merit, allowance, seed)) is None:
            return None
        ends, outputs, trials = ended
        values = self._constraints.admit(outputs)
        found = Population.join([*trials, self._problem.feasible_at(ends, values)])
        return Solutions(found, np.stack([subproblems.values, values]))

    def descend(
        self, starts: Tensor, merit: Scalarization, allowance: float, seed: int, weight: float = 1.0
    ) -> tuple[Tensor, Floats, list[Population]] | None:
        """Return the projected ends, their outputs, and the best feasible trials on the way.

        With less ``weight``, the objectives count for less against the constraints.
        """
        problem, budget, m = self._problem, self._problem.budget, len(self._problem.names)
        each = _DESCENT_SHARE * min(allowance, budget.left / len(starts)) / len(_PENALTIES)
        if each < 2 * GRADIENT_COST or budget.exhausted:
            return None
        outputs, slopes = self._slopes(starts, seed)
        merit, trials = merit.anchored(outputs[:, :m]), []
        curvature = Curvature.empty(starts, _PAIRS)
        with np.errstate(all="ignore"):
            weights = merit(outputs[:, :m])[1]
            multipliers = self._first_multipliers(starts, outputs, weights, slopes[:, m:])
            # This unit makes the penalty independent of the outputs' own units.
            merit_slope = (weights * slopes[:, :m]).sum(1, keepdims=True)
            unit = np.nan_to_num(merit_slope / slopes[:, m:] ** 2 / weight, nan=1.0, posinf=1.0)
            for factor in _PENALTIES:
                penalty = factor * np.where(unit > 0, unit, 1)
                lagrangian = Lagrangian(merit, *self._constraints.targets, penalty, multipliers)
                run = descend_on_all_ranks(problem, starts, lagrangian, curvature, each, 0.0)
                starts, outputs, curvature = run.ends, run.path[-1], Curvature(*run.curvature)
                multipliers = np.nan_to_num(lagrangian.updated(outputs), posinf=0, neginf=0)
                trials.append(run.found)
        return *self._project(starts, outputs), trials

    def _first_multipliers(
        self, starts: Tensor, outputs: Floats, weights: Floats, slopes: Floats
    ) -> Floats:
        """Estimate them by least squares. From 0, a descent would leave the limit it starts on."""
        multipliers, (lower, upper) = np.zeros_like(slopes), self._constraints.targets
        rows = np.flatnonzero(np.isfinite(self._constraints.admit(outputs)).all(1))
        if len(rows):
            elements = outputs[rows, -len(lower) :]
            room = np.minimum(elements - lower, upper - elements)
            near = (room < _PROBE_LENGTH * slopes[rows]).any(0)
            multipliers[rows] = self._project.multipliers(
                starts[rows], outputs[rows], weights[rows], near
            )
        return multipliers

    def _slopes(self, starts: Tensor, seed: int) -> tuple[Floats, Floats]:
        """Return the outputs, and their gradients' lengths with the variables' ranges as units."""
        box = self._problem.box
        noise = np.random.default_rng(seed).standard_normal((_PROBES, *starts.shape))
        moves = _PROBE_LENGTH * box.ranges(starts) * from_host(noise, starts)
        probes = torch.cat([starts, box.clamp(starts + moves).flatten(0, 1)])
        outputs, *nearby = np.split(self._problem.outputs(probes), 1 + _PROBES)
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(np.array(nearby) - outputs, posinf=0, neginf=0)
            slopes = np.sqrt(np.square(changes).mean(0)) / _PROBE_LENGTH
        return outputs, np.maximum(slopes, _LEAST_SLOPE * np.median(slopes, axis=0))


def _less_augmented(merit: Scalarization, rng: np.random.Generator) -> Scalarization:
    """A front often ends steeply at a vertex of the feasible set, which augmentation rules out."""
    powers = rng.uniform(-_LESS_AUGMENTATION, _LESS_AUGMENTATION, (len(merit.linear), 1))
    return merit._replace(linear=merit.linear * 10 ** powers.clip(max=0))
