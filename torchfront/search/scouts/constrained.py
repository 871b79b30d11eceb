"""Scouts under constraints: an augmented Lagrangian each, and a projection at the end."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, Indices, from_host
from ...base.box import Box
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...directions.curvature import Curvature
from ...evaluation.evaluator import Evaluator
from ...evaluation.gradients import GRADIENT_COST
from ...evaluation.projection import Projection
from ..aim import Aim
from .lbfgs import Lbfgs
from .points import ScoutPoints
from .protocol import Carryover, Launch, Outcome

# One for each run of L-BFGS, after which the multipliers move. Without multipliers, a scout would
# settle outside by about the variables' ranges over this number.
_STIFFNESS = (30, 100, 300)
# In evaluations, for all of those runs together.
_SHORTEST, _LONGEST = 60.0, 200.0
_PAIRS = 20
# Random differences, each of this share of the variables' ranges, give all slopes' sizes at once.
_PROBES, _PROBE_LENGTH = 4, 1e-3
# A slope counts as at least this share of its median over the scouts, since a probe may miss it.
_LEAST_SLOPE = 0.3
# Some scouts' tilts are divided by up to ten to this power.
_STEEPENING = 3
# Of the evaluations: what is left for the probes and the projection.
_DESCENT_SHARE = 0.8


class Lagrangian(NamedTuple):
    """φ plus ``stiffness / 2`` times the squared excess of ``elements + shift``, for each scout."""

    aim: Aim
    lower: Floats
    upper: Floats
    stiffness: Floats
    shift: Floats
    """The multipliers over the stiffness, ``[S, c]``."""

    def rows(self, rows: slice | Indices) -> "Lagrangian":
        return self._replace(
            aim=self.aim.rows(rows), stiffness=self.stiffness[rows], shift=self.shift[rows]
        )

    def anchored(self, outputs: Floats) -> "Lagrangian":
        return self

    def __call__(self, outputs: Floats) -> tuple[Floats, Floats]:
        phi, weights = self.aim(outputs[..., : -len(self.lower)])
        excess = self.excess(outputs)
        prices = self.stiffness * excess
        return phi + (prices * excess).sum(-1) / 2, np.concatenate([weights, prices], axis=-1)

    def excess(self, outputs: Floats) -> Floats:
        shifted = outputs[..., -len(self.lower) :] + self.shift
        return shifted - shifted.clip(self.lower, self.upper)


class Constrained:
    """Scouts on a full batch. They offer only feasible points, but may pass through others."""

    pilot_cost = _SHORTEST

    def __init__(
        self,
        lbfgs: Lbfgs,
        evaluator: Evaluator,
        box: Box,
        budget: Budget,
        ranks: Ranks,
    ) -> None:
        self._lbfgs, self._evaluator, self._constraints = lbfgs, evaluator, evaluator.constraints
        self._box, self._budget, self._ranks = box, budget, ranks
        self._project = Projection(evaluator, box, budget)

    def allowance(self, wish: float) -> float:
        return min(max(wish, _SHORTEST), _LONGEST)

    def pilot(self, launch: Launch, limit: float, seed: int) -> Outcome | None:
        return self.scout(launch, min(self.pilot_cost, limit), Carryover({}, []), seed)

    def scout(
        self, launch: Launch, allowance: float, carryover: Carryover, seed: int
    ) -> Outcome | None:
        """The path has only the starts and the ends, and NaN for those that are infeasible."""
        before, count, admit = self._budget.used, len(launch.starts), self._constraints.admit
        aim = _steepened(launch.aim, np.random.default_rng([seed, 1]))
        if (ended := self.descend(launch.starts, aim, allowance, seed)) is None:
            return None
        ends, outputs, trials = ended
        found = ScoutPoints.join([*trials, ScoutPoints.unrated(ends, admit(outputs)).finite()])
        costs = np.full(count, (self._budget.used - before) / count)
        return Outcome(found, np.stack([launch.values, admit(outputs)]), costs, carryover)

    def descend(
        self, starts: Tensor, aim: Aim, allowance: float, seed: int, greed: float = 1.0
    ) -> tuple[Tensor, Floats, list[ScoutPoints]] | None:
        """Return the projected ends, their outputs, and the best feasible trials on the way.

        With less ``greed``, the aim counts for less against the constraints.
        """
        budget, m = self._budget, len(self._evaluator.names)
        each = _DESCENT_SHARE * min(allowance, budget.left / len(starts)) / len(_STIFFNESS)
        if each < 2 * GRADIENT_COST or budget.exhausted:
            return None
        outputs, slopes = self._slopes(starts, seed)
        aim, trials = aim.anchored(outputs[:, :m]), []
        curvature = Curvature.empty(starts, _PAIRS)
        with np.errstate(all="ignore"):
            weights = aim(outputs[:, :m])[1]
            prices = self._first_prices(starts, outputs, weights, slopes[:, m:])
            pull = (weights * slopes[:, :m]).sum(1, keepdims=True)
            unit = np.nan_to_num(pull / slopes[:, m:] ** 2 / greed, nan=1.0, posinf=1.0)
            for factor in _STIFFNESS:
                stiffness = factor * np.where(unit > 0, unit, 1)
                goal = Lagrangian(aim, *self._constraints.targets, stiffness, prices / stiffness)
                run = self._lbfgs.shared(self._ranks, starts, goal, curvature, each, 0.0)
                starts, outputs, curvature = run.ends, run.path[-1], Curvature(*run.curvature)
                prices = np.nan_to_num(stiffness * goal.excess(outputs), posinf=0, neginf=0)
                trials.append(run.found)
        return *self._project(starts, outputs), trials

    def _first_prices(
        self, starts: Tensor, outputs: Floats, weights: Floats, slopes: Floats
    ) -> Floats:
        """Without multipliers, a scout would first leave the limit that its start is on."""
        prices, (lower, upper) = np.zeros_like(slopes), self._constraints.targets
        rows = np.flatnonzero(np.isfinite(self._constraints.admit(outputs)).all(1))
        if len(rows):
            elements = outputs[rows, -len(lower) :]
            room = np.minimum(elements - lower, upper - elements)
            near = (room < _PROBE_LENGTH * slopes[rows]).any(0)
            prices[rows] = self._project.multipliers(
                starts[rows], outputs[rows], weights[rows], near
            )
        return prices

    def _slopes(self, starts: Tensor, seed: int) -> tuple[Floats, Floats]:
        """Return the outputs, and their gradients' lengths with the variables' ranges as units."""
        noise = np.random.default_rng(seed).standard_normal((_PROBES, *starts.shape))
        moves = _PROBE_LENGTH * self._box.ranges(starts) * from_host(noise, starts)
        probes = torch.cat([starts, self._box.clamp(starts + moves).flatten(0, 1)])
        outputs, *nearby = np.split(self._evaluator.outputs(probes), 1 + _PROBES)
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(np.array(nearby) - outputs, posinf=0, neginf=0)
            slopes = np.sqrt(np.square(changes).mean(0)) / _PROBE_LENGTH
        return outputs, np.maximum(slopes, _LEAST_SLOPE * np.median(slopes, axis=0))


def _steepened(aim: Aim, rng: np.random.Generator) -> Aim:
    """A front often ends steeply at a vertex of the feasible set, where a tilt would never go."""
    powers = rng.uniform(-_STEEPENING, _STEEPENING, aim.sharpness.shape).clip(max=0)
    return aim._replace(linear=aim.linear * 10**powers)
