"""One long quasi-Newton descent on an adaptive weighted sum, for losses that fall together.

Such losses fall by decades, and a hypervolume in their own units soon sees no gain. So this descent
is judged in relative terms. It goes in *blocks* of rounds, between which the weights change.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats
from ...base.kinds import Kind
from ...directions.curvature import Curvature
from ...evaluation.gradients import GRADIENT_COST
from ...evaluation.problem import CountedProblem
from ...optim.broyden import Broyden
from ...optim.lbfgs import Descents, descend
from ...optim.scalarization import Scalarization
from ...sets.population import Population
from ..proposer import Context, Proposer

# Beyond this many variables, a pass over the full matrix costs many evaluations; L-BFGS takes over.
_DENSE_VARIABLES, _PAIRS = 4096, 100
# It starts once a member has all losses below this share of their sizes. Above it, networks with a
# real trade-off look alike. A function gets there by a far start alone, so it must go lower.
_FALLEN, _FAR_FALLEN = 0.04, 1e-4
# After this many evaluations a trial costs little, and a network may be stuck for want of one.
_PATIENCE = 6000
# The rounds of a block. With ``resample=``, each block has a new draw.
_BLOCK, _REDRAWN_BLOCK = 50, 100
# It is not judged on its first blocks, in which it is still learning the curvature. Redrawn points
# must first find a shock or a peak.
_FIRST_BLOCKS, _FIRST_REDRAWN_BLOCKS = 3, 12
# A weight grows by at most the first factor at a time, and by the second in all.
_MOST_CHANGE, _MOST_FACTOR = 2, 30
# A loss that keeps this share over half the way is at its floor, such as the noise in data. The
# others then get more weight, so that they are not traded for a fit to that noise.
_LEVEL, _MOST_FACTOR_AT_FLOOR = 0.9, 1000
# The losses are falling if the last half of the way has divided them by the first factor. They have
# fallen together once the whole way has divided them by the second.
_FALLING, _TOGETHER = 1.3, 3
# A rise counts this many times a fall, so that sliding along a real trade-off is no progress.
_RISE = 4


class WeightedSumState(NamedTuple):
    sizes: Floats
    """Each loss's worst value on a front before the descent began."""
    factors: Floats
    """It minimises the sum of ``factors / sizes`` times the losses."""
    path: Floats
    """Its values at the start and after each block, ``[T, m]``."""
    fell_together: bool
    settled: bool
    """Whether its last block ended early, as no step promised anything."""
    used: float
    """The run's evaluations after its last block."""
    point: Tensor
    curvature: list[Tensor]
    redrawn: bool = False
    """Whether each block has new data. The path then has the least values at the blocks' starts."""

    @property
    def weights(self) -> Floats:
        return self.factors / self.sizes

    @property
    def falling(self) -> bool:
        first_blocks = _FIRST_REDRAWN_BLOCKS if self.redrawn else _FIRST_BLOCKS
        if len(self.path) <= first_blocks and not self.settled:
            return True
        return _fall(self.path[(len(self.path) - 1) // 2], self.path[-1]) > _FALLING


def loss_weights(state: WeightedSumState | None) -> Floats | None:
    """Return the weights under which the losses fell together, if they did."""
    return state.weights if state and state.fell_together else None


class WeightedSum(Proposer):
    kinds = (Kind.WEIGHTED_SUM,)
    state: WeightedSumState | None

    def __init__(
        self, problem: CountedProblem, worst: Floats, state: WeightedSumState | None
    ) -> None:
        """``worst`` has each objective's worst value in any front so far."""
        self._problem, self._worst, self.state = problem, worst, state
        self._on_weights, self._redrawn = problem.function.layout is not None, bool(problem.redraw)
        self._rounds = _REDRAWN_BLOCK if self._redrawn else _BLOCK

    def __call__(self, context: Context) -> Iterator[Population]:
        """Once the losses stop falling, it tries again whenever the run has doubled."""
        budget, state = self._problem.budget, self.state
        if state is None:  # It sets out in the next step, so that validation sees this front.
            self.state = self._start(context)
            return
        if not (state.falling or budget.used >= 2 * state.used):
            return
        sums = context.candidates.values @ state.weights
        # A member may be lucky on the points that score it, and still miss a shock between them.
        if sums.min() < state.path[-1] @ state.weights and not self._redrawn:
            state = state._replace(point=context.front.points(sums.argmin(keepdims=True)))
        end = budget.used + min(context.allotment.work, budget.used)
        self.state = state
        while budget.left >= 2 * GRADIENT_COST and not budget.exhausted:
            block = self._block(state)
            self.state = state = self._after(state, block)
            yield block.found
            if budget.used >= end or not state.falling:
                break

    def _start(self, context: Context) -> WeightedSumState | None:
        """Start if the objectives are losses, and some member has brought them all far down."""
        values, ideal = context.candidates.values, context.normalization.ideal
        if (ideal < 0).any():
            return None
        sizes = np.maximum(self._worst, ideal + context.normalization.unit)
        fallen = (values / sizes).max(1).min() < (_FALLEN if self._on_weights else _FAR_FALLEN)
        # On redrawn data the local searches, which forget their curvature, may never get that far.
        due = self._redrawn or self._problem.budget.used > _PATIENCE
        if not (fallen or (self._on_weights and due)):
            return None
        best = (values / sizes).sum(1).argmin(keepdims=True)
        factors, point = np.ones_like(sizes), context.front.points(best)
        unstarted = False, False, 0.0
        return WeightedSumState(sizes, factors, values[best], *unstarted, point, [], self._redrawn)

    def _block(self, state: WeightedSumState) -> Descents:
        problem, point, known = self._problem, state.point, state.curvature
        merit = Scalarization.weighted_sum(state.weights[None])
        allowance = min(GRADIENT_COST * self._rounds, problem.budget.left)

        def work() -> Descents:
            curvature: Curvature | Broyden
            if point.shape[1] <= _DENSE_VARIABLES:
                curvature = Broyden(known[0] if known else None, point, self._rounds)
            elif known:
                curvature = Curvature(*map(torch.clone, known))
            else:
                curvature = Curvature.empty(point, _PAIRS)
            return descend(problem, point, merit, curvature, allowance, tolerance=0.0)

        block = problem.ranks.lead(work, point.device)
        problem.budget.spend(block.costs.sum())
        return block

    def _after(self, state: WeightedSumState, block: Descents) -> WeightedSumState:
        """Record a block, and move the weights towards those that give each loss an equal part."""
        # A block overfits its draw, so only its start tells how large the losses are on new points.
        (values,), factors = block.path[0 if self._redrawn else -1], state.factors
        if (values > 0).all() and (state.fell_together or not self._redrawn):
            parts = state.weights * values
            factors = factors * (parts.max() / parts).clip(max=_MOST_CHANGE)
            then = state.path[len(state.path) // 2]
            floored = values[j := parts.argmax()] > _LEVEL * then[j] and state.fell_together
            most = _MOST_FACTOR_AT_FLOOR if floored else _MOST_FACTOR
            factors = (factors / factors.min()).clip(max=most)
        if self._redrawn and len(state.path) > 1:
            values = np.fmin(values, state.path[-1])
        worst = float((values / state.sizes).max())
        together = state.fell_together or (self._on_weights and worst < _FAR_FALLEN)
        together |= worst < _FALLEN and _fall(state.path[0], values) > _TOGETHER
        state = state._replace(
            factors=factors,
            path=np.vstack([state.path, values]),
            fell_together=together,
            settled=len(block.path) < self._rounds / 2,
            used=float(self._problem.budget.used),
            point=block.ends,
            curvature=block.curvature,
            redrawn=self._redrawn,
        )
        # On a real trade-off, the matrix is not worth its place in every checkpoint.
        return state if together or state.falling else state._replace(curvature=[])


def _fall(then: Floats, now: Floats) -> float:
    """Return the geometric mean of the factors by which the losses were divided."""
    if not ((positive := np.minimum(then, now) > 0).any() and (now >= 0).all()):
        return 1.0
    falls = np.log(then[positive]) - np.log(now[positive])
    return float(np.exp(np.where(falls > 0, falls, _RISE * falls).mean().clip(max=100)))
