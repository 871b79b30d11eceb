"""The deep scout: one unbroken descent, for losses that fall together.

Such losses fall by decades, and a hypervolume in their own units soon sees no gain. So this scout
is judged in relative terms, and gets its evaluations apart from the other kinds.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, Indices
from ...base.budget import Budget
from ...base.ranks import Ranks
from ...directions.curvature import Curvature
from ...evaluation.gradients import GRADIENT_COST
from ...sets.population import Population
from ...sets.region import Region
from ..aim import Aim
from ..scouts.dense import Dense
from ..scouts.lbfgs import Lbfgs, LbfgsRun
from ..scouts.redrawn import Redrawn

# Beyond this many variables, a pass over the full matrix costs many evaluations; L-BFGS takes over.
_DENSE_VARIABLES, _PAIRS = 4096, 100
# The scout starts once a member has all losses below this share of their sizes. Above it, networks
# with a real trade-off look alike. A function gets there by a far start alone, so it must go lower.
_FALLEN, _FAR_FALLEN = 0.04, 1e-4
# After this many evaluations a trial costs little, and a network may be stuck for want of one.
_PATIENCE = 6000
# The rounds between two changes of the weights, and between two draws of any redrawn data.
_LEG, _REDRAWN_LEG = 50, 100
# It is not judged on its first legs, in which it is still learning the curvature. Redrawn points
# must first find a shock or a peak.
_FIRST_LEGS, _FIRST_REDRAWN_LEGS = 3, 12
# A weight moves by at most the first factor at a time, and by the second in all.
_NUDGE, _MOST_TILT = 2, 30
# A loss that keeps this share over half the way is at its floor, such as the noise in data. The
# others then get more weight, so that they are not traded for a fit to that noise.
_LEVEL, _MOST_TILT_AT_FLOOR = 0.9, 1000
# The scout's share of the evaluations while the losses fall. A step at most doubles the run.
_SHARE = 0.9
# They do if the last half of its way has divided them by the first factor. They have fallen
# together once its whole way has divided them by the second.
_FALLING, _TOGETHER = 1.3, 3
# A rise counts this many times a fall, so that sliding along a real trade-off is no progress.
_RISE = 4


@dataclass(frozen=True)
class Depth:
    sizes: Floats
    """Each loss's worst value on a front before the scout began."""
    tilts: Floats
    """The scout minimises the sum of ``tilts / sizes`` times the losses."""
    path: Floats
    """Its values at the start and after each leg, ``[T, m]``."""
    fell_together: bool
    settled: bool
    """Whether its last leg ended early, as no step promised anything."""
    used: float
    """The run's evaluations after its last leg."""
    point: Tensor
    curvature: list[Tensor]
    redrawn: bool = False
    """Whether each leg has new data. The path then has the least values at the legs' starts."""

    @property
    def weights(self) -> Floats:
        return self.tilts / self.sizes

    @property
    def falling(self) -> bool:
        first_legs = _FIRST_REDRAWN_LEGS if self.redrawn else _FIRST_LEGS
        if len(self.path) <= first_legs and not self.settled:
            return True
        return _fall(self.path[(len(self.path) - 1) // 2], self.path[-1]) > _FALLING

    @property
    def share(self) -> float:
        return _SHARE if self.falling else 0.0


class DeepScout:
    def __init__(self, lbfgs: Lbfgs, on_weights: bool, budget: Budget, ranks: Ranks) -> None:
        self._lbfgs, self._on_weights, self._budget, self._ranks = lbfgs, on_weights, budget, ranks
        self._redrawn = isinstance(lbfgs, Redrawn)
        self._rounds = _REDRAWN_LEG if self._redrawn else _LEG

    def start(
        self, members: Indices, pool: Population, region: Region, nadir: Floats
    ) -> Depth | None:
        """Start if the objectives are losses, and some member has brought them all far down."""
        sizes = np.maximum(nadir, region.ideal + region.unit)
        if (region.ideal < 0).any():
            return None
        shares = pool.values[members] / sizes
        fallen = shares.max(1).min() < (_FALLEN if self._on_weights else _FAR_FALLEN)
        # On redrawn data the other scouts, which forget their curvature, may never get that far.
        due = self._redrawn or self._budget.used > _PATIENCE
        if not (fallen or (self._on_weights and due)):
            return None
        best = members[[shares.sum(1).argmin()]]
        tilts, values, point = np.ones_like(sizes), pool.values[best], pool.points(best)
        return Depth(sizes, tilts, values, False, False, 0.0, point, [], self._redrawn)

    def extend(
        self, depth: Depth, candidates: Indices, pool: Population, region: Region, others: float
    ) -> tuple[Depth, Indices]:
        """Take the share that is due beside the ``others``' evaluations, and offer the finds.

        Once the losses stop falling, the scout tries again whenever the run has doubled.
        """
        budget = self._budget
        if not (depth.falling or budget.used >= 2 * depth.used):
            return depth, candidates
        sums = pool.values[candidates] @ depth.weights
        # A member may be lucky on the points that score it, and still miss a shock between them.
        if sums.min() < depth.path[-1] @ depth.weights and not self._redrawn:
            depth = replace(depth, point=pool.points(candidates[[sums.argmin()]]))
        end = budget.used + min(others * _SHARE / (1 - _SHARE), budget.used)
        while budget.left >= 2 * GRADIENT_COST and not budget.exhausted:
            run = self._leg(depth)
            candidates = run.found.offer(candidates, pool, region)
            depth = self._after(depth, run)
            if budget.used >= end or not depth.falling:
                break
        return depth, candidates

    def _leg(self, depth: Depth) -> LbfgsRun:
        point, known, aim = depth.point, depth.curvature, Aim.weighted(depth.weights[None])
        allowance = min(GRADIENT_COST * self._rounds, self._budget.left)

        def work() -> LbfgsRun:
            curvature: Curvature | Dense
            if point.shape[1] <= _DENSE_VARIABLES:
                curvature = Dense(known[0] if known else None, point, self._rounds)
            elif known:
                curvature = Curvature(*map(torch.clone, known))
            else:
                curvature = Curvature.empty(point, _PAIRS)
            return self._lbfgs.descend(point, aim, curvature, allowance, tolerance=0.0)

        run = self._ranks.lead(work, point.device)
        self._budget.spend(run.costs.sum())
        return run

    def _after(self, depth: Depth, run: LbfgsRun) -> Depth:
        """Record a leg, and move the weights towards those that give each loss an equal part."""
        # A leg overfits its draw, so only its start tells how large the losses are on such points.
        (values,), tilts = run.path[0 if self._redrawn else -1], depth.tilts
        if (values > 0).all() and (depth.fell_together or not self._redrawn):
            parts = depth.weights * values
            tilts = tilts * (parts.max() / parts).clip(max=_NUDGE)
            then = depth.path[len(depth.path) // 2]
            floored = values[j := parts.argmax()] > _LEVEL * then[j] and depth.fell_together
            tilts = (tilts / tilts.min()).clip(max=_MOST_TILT_AT_FLOOR if floored else _MOST_TILT)
        if self._redrawn and len(depth.path) > 1:
            values = np.fmin(values, depth.path[-1])
        worst = float((values / depth.sizes).max())
        together = depth.fell_together or (self._on_weights and worst < _FAR_FALLEN)
        together |= worst < _FALLEN and _fall(depth.path[0], values) > _TOGETHER
        path, used = np.vstack([depth.path, values]), float(self._budget.used)
        settled = len(run.path) < self._rounds / 2
        ended = run.ends, run.curvature, self._redrawn
        depth = Depth(depth.sizes, tilts, path, together, settled, used, *ended)
        # On a real trade-off, the matrix is not worth its place in every checkpoint.
        return depth if together or depth.falling else replace(depth, curvature=[])


def _fall(then: Floats, now: Floats) -> float:
    """Return the geometric mean of the factors by which the losses were divided."""
    if not ((positive := np.minimum(then, now) > 0).any() and (now >= 0).all()):
        return 1.0
    falls = np.log(then[positive]) - np.log(now[positive])
    return float(np.exp(np.where(falls > 0, falls, _RISE * falls).mean().clip(max=100)))
