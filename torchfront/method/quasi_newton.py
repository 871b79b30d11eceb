"""L-BFGS directions for refinement and exploration.

A member's H estimates the inverse Hessian of ``λ·F / scale``, with λ the dual weights of its recent
steps: one matrix for all objectives, as in Lapucci and Mansueto (2023). Under constraints the
multipliers join λ, which makes it the Hessian of the Lagrangian.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, from_host, to_host
from ..base.box import Box
from ..base.settings import Settings
from ..directions.curvature import Curvature
from ..directions.descent import common_dual
from ..directions.dual import combine
from ..directions.metric import Metric
from ..directions.subsets import Subsets, partial_duals
from ..sets.population import Population
from .directions import Moves, largest_slopes
from .stationarity import Stationarity

PAIRS = 20
# A direction that promises this much less than the best one is as good, as H is only an estimate.
_GAP = 1e-3
# On the way to an ideal point, each objective keeps about this share of the fastest one's rate.
_SLOWEST = 0.1
# Powell's damping (1978): a pair claims at least this share of the curvature that H had predicted.
_DAMPING = 0.2
# An exploring step aims this share of the way to the next member, or else to the edge of the reach.
_HALFWAY = 0.5


class QuasiNewton:
    """The L-BFGS directions of one iteration. The estimates live in ``population.curvature``."""

    def __init__(
        self,
        stationarity: Stationarity,
        box: Box,
        settings: Settings,
        population: Population,
        sigma: float,
        scale: Floats,
        ideal: Floats | None,
    ) -> None:
        """Objectives count in units of ``scale``, and refinement heads for any ``ideal`` point."""
        self.stationarity, self.box, self.settings = stationarity, box, settings
        self.population, self.sigma, self.scale, self._ideal = population, sigma, scale, ideal
        self.factors = np.r_[1 / scale, np.ones(population.weights.shape[1] - len(scale))]

    def keep_only(self, members: Indices) -> None:
        """Drop all other estimates, so that memory does not grow with the front.

        A member that has none takes over that of the nearest member in objective space.
        """
        population, known = self.population, self.population.curvature
        holders = np.array([i for i, own in known.items() if own is not None], dtype=np.int64)
        population.curvature = {i: known[i] for i in members.tolist() if i in known}
        if len(holders):
            # A resumed run numbers its members anew, so a tie goes by their values.
            holders = holders[np.lexsort(population.values[holders].T)]
            offsets = (population.values[members, None] - population.values[holders]) / self.scale
            nearest = holders[np.abs(offsets).sum(2).argmin(1)]
            for i, j in zip(members.tolist(), nearest.tolist(), strict=True):
                population.curvature.setdefault(i, known[j])

    def partial(
        self, members: Indices, groups: Subsets, candidates: Floats, reach: Floats
    ) -> tuple[Indices, Tensor]:
        """Return a member and a direction for each subset I that promises more than σ."""
        population, settings = self.population, self.settings
        # Only refinement corrects an estimate, so that of a member which takes no steps is stale.
        curvature = self.curvature(members, afresh=population.settled[members])
        metric, jacobians = self.metric(members, curvature)
        slack = self.stationarity.slack(members, population)
        weights, theta = partial_duals(
            metric.rows, metric.room, settings.solver, slack, groups, _GAP
        )
        rows, subsets = np.nonzero(to_host(theta) < -self.sigma)
        directions, m = metric.directions(weights)[0], len(self.scale)
        changes = to_host(directions.bmm(jacobians[:, :m].mT))[rows, subsets]
        starts = population.values[members[rows]]
        shares = _towards_gaps(
            changes,
            to_host(weights)[rows, subsets, :m] > 0,
            (candidates - starts[:, None]) / self.scale,
            (reach - starts) / self.scale,
        )
        return members[rows], directions[rows, subsets] * from_host(shares[:, None], directions)

    def rates(self, members: Indices) -> Floats:
        """Return how fast each row of the members' Jacobians should fall, against the others.

        In the paper all objectives fall alike, so one that is near its best value holds back the
        rest. With an ideal point, each falls in proportion to its distance from there.
        """
        rates = np.ones((len(members), len(self.factors)))
        if self._ideal is not None:
            distances = (self.population.values[members] - self._ideal).clip(min=0) / self.scale
            farthest = distances.max(1, keepdims=True)
            shares = np.divide(distances, farthest, out=np.ones_like(distances), where=farthest > 0)
            rates[:, : len(self.scale)] = shares + _SLOWEST
        return rates

    def curvature(self, members: Indices, afresh: Mask | bool = False) -> Curvature:
        """Return a copy of the members' estimates, with empty ones where they start ``afresh``."""
        empty = Curvature.empty(self.box.lower[None], PAIRS)
        own = [
            self.population.curvature.get(i) or empty
            for i in np.where(afresh, -1, members).tolist()
        ]
        return Curvature(*map(torch.cat, zip(*own, strict=True)))

    def metric(self, members: Indices, curvature: Curvature) -> tuple[Metric, Tensor]:
        """Return the members' direction problems, and their Jacobians in units of the scale."""
        jacobians, points = self.population.jacobians(members), self.population.points(members)
        jacobians.mul_(from_host(self.factors[:, None], jacobians)).nan_to_num_(0, 0, 0)
        return Metric(jacobians, len(self.scale), points, self.box, curvature), jacobians


class QuasiNewtonRefinement:
    """A ``directions.Refinement`` that adds a pair to a member's estimate with each step."""

    def __init__(self, source: QuasiNewton, members: Indices) -> None:
        self._source, self._population = source, source.population
        self._curvature, self._turns = source.curvature(members), 0
        self._lineages = [[i] for i in members.tolist()]
        squares = to_host(source.box.units(self._population.points(members))) ** 2
        ratios = source.scale.max() / squares.min(1), squares.max(1) / source.scale.min()
        self.leeway = np.maximum(*ratios).clip(min=1)

    def common(self, members: Indices) -> Moves:
        source, population = self._source, self._population
        metric, _ = source.metric(members, self._curvature)
        slack = source.stationarity.slack(members, population)
        rates, m = from_host(source.rates(members), metric.rows), len(source.scale)
        rows = metric.rows / rates[..., None]
        dual = common_dual(rows, metric.room, source.settings.solver, slack, _GAP)
        # H is that of a convex combination of the objectives, whatever their rates.
        weights = dual.weights / rates
        weights = weights / weights[:, :m].sum(1, keepdim=True)
        directions, shares = (x[:, 0] for x in metric.directions(weights[:, None]))
        self._members, self._shares = members, to_host(shares)
        self._weights = to_host(weights) * source.factors
        # θ depends on the units, and its counterpart under H does not. Either may ask for a step.
        theta = np.fmin(
            to_host(dual.theta), np.where(population.solved[members], population.theta[members], 0)
        )
        largest = largest_slopes(population.jacobians(members)[:, :m], directions)
        return Moves(members, directions, np.where(theta < -source.sigma, largest, np.nan))

    def advance(self, rows: Indices, offspring: Indices, sizes: Floats) -> None:
        self._keep(rows)
        if len(rows) == 0:
            return
        for lineage, child in zip(self._lineages, offspring.tolist(), strict=True):
            lineage.append(child)
        population, box, parents = self._population, self._source.box, self._members[rows]
        points = population.points(offspring)
        step = points - population.points(parents)
        weights = self._source.stationarity.shared_weights(
            self._weights[rows], parents, offspring, population
        )
        before, after = (
            combine(from_host(w, step), population.jacobians(x))
            for w, x in zip(weights, (parents, offspring), strict=True)
        )
        change = after - before
        predicted = before * from_host(-(sizes * self._shares[rows])[:, None], step)
        if not box.is_open:
            change, predicted = change * (step != 0), predicted * (step != 0)
        change = _damped(step, change, predicted).nan_to_num_(0, 0, 0)
        product = (step * change).sum(1)[:, None, None]
        rho = torch.where(product > 0, 1 / product, 0).nan_to_num(0, 0, 0)
        units = None if box.is_open else box.units(points)[:, None]
        self._curvature.push(self._turns, step[:, None], change[:, None], product, rho, units)
        self._turns += 1

    def _keep(self, rows: Indices) -> None:
        """Go on with these rows. The others leave their estimate to all points of their way."""
        if len(rows) == len(self._lineages):
            return
        for row in np.setdiff1d(np.arange(len(self._lineages)), rows).tolist():
            own = Curvature(*(part[row : row + 1] for part in self._curvature))
            estimate = Curvature(*own.tensors(self._turns))
            self._population.curvature |= dict.fromkeys(self._lineages[row], estimate)
        self._curvature = Curvature(*(part[rows] for part in self._curvature))
        self._lineages = [self._lineages[row] for row in rows]


def _damped(step: Tensor, change: Tensor, predicted: Tensor) -> Tensor:
    """Move the gradient's change towards the ``predicted`` one, until H stays positive definite."""
    found, expected = ((x * step).sum(1, keepdim=True) for x in (change, predicted))
    lacking = _DAMPING * expected - found
    return change.lerp(predicted, torch.where(lacking > 0, lacking / (expected - found), 0))


def _towards_gaps(changes: Floats, falling: Mask, offsets: Floats, room: Floats) -> Floats:
    """Return the share of each exploring step to take, by its predicted ``changes [K, m]``.

    A whole step heads for the minimum of the ``falling`` objectives, from wherever it starts. The
    members are at ``offsets [K, N, m]`` from there, and the reach is at ``room [K, m]``.
    """
    ahead = ((offsets < 0) | ~falling[:, None]).all(2)
    gaps = np.where(ahead, np.linalg.norm(offsets, axis=2), np.inf).min(1)
    with np.errstate(all="ignore"):
        to_member = gaps / np.linalg.norm(changes, axis=1)
        to_edge = np.where(changes > 0, room / changes, np.inf).min(1)
    return np.fmin(_HALFWAY * np.fmin(to_member, to_edge), 1)
