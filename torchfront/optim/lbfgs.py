"""Projected quasi-Newton descent on several scalarized subproblems at once.

A round costs each subproblem one value and one backward pass. There is no inner line search: one
whose trial fails tries a shorter step in the next round, while the others move on.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, from_host, to_host
from ..base.capacity import most_kept
from ..base.precision import precise
from ..directions.curvature import Curvature, first_diagonal
from ..directions.descent import chunk_rows
from ..directions.dual import dual_value
from ..evaluation.gradients import GRADIENT_COST, Gradients
from ..evaluation.problem import CountedProblem
from ..loading.batch import Batch
from ..sets.dominance import nondominated
from ..sets.member import members_at
from ..sets.population import Population
from .broyden import Broyden
from .lagrangian import Lagrangian
from .scalarization import Scalarization

_ARMIJO = 1e-4  # The textbook's constant.
# A pair is kept only if the slope changed by this share; less would be rounding.
_LEAST_CURVATURE = 1e-6
# The factor on a step that found no curvature, and the limits of that on a step that failed.
_EXPANSION, _SHORTEST_CUT, _LONGEST_CUT = 4, 0.1, 0.5
# Covers the rounding of a float32 backward pass in a bound on θ.
_THETA_SLACK = 1.001
# Every trial point stays in memory, so descents in millions of variables get fewer rounds, but
# at least this many.
_FEWEST_ROUNDS = 6


class Descents(NamedTuple):
    """What came of S subproblems."""

    found: Population
    """The feasible nondominated among all trials."""
    path: Floats
    """The outputs at each iterate after each round, ``[T, S, m + c]``."""
    ends: Tensor
    """The last iterates, ``[S, n]``."""
    curvature: list[Tensor]
    costs: Floats
    """Each one's evaluations."""

    @classmethod
    def join(cls, parts: list["Descents"]) -> "Descents":
        """Put the ranks' results side by side. One that stopped early stays where it was."""
        found, paths, ends, curvatures, costs = zip(*parts, strict=True)
        rounds = np.arange(max(map(len, paths)))
        return cls(
            Population.join(found),
            np.concatenate([path[rounds.clip(max=len(path) - 1)] for path in paths], axis=1),
            torch.cat(ends),
            [torch.cat(pieces) for pieces in zip(*curvatures, strict=True)],
            np.concatenate(costs),
        )


class _Round(NamedTuple):
    points: Tensor
    gradients: Tensor
    values: Floats
    """NaN for the descents that sat out."""


def descend(
    problem: CountedProblem,
    starts: Tensor,
    merit: Scalarization | Lagrangian,
    curvature: Curvature | Broyden,
    allowance: float,
    tolerance: float,
) -> Descents:
    """Descend on this rank, on ``allowance`` evaluations each; the ``curvature`` is used up.

    A descent stops sooner once its step promises less than ``tolerance`` in its ``merit``. On a new
    draw of the data only the last iterates are found, once they are scored on the data itself.
    """
    gradients, redrawn = problem.gradients(with_constraints=True), bool(problem.redraw)
    batch = problem.full_batch(starts)
    with gradients.open(), np.errstate(all="ignore"):
        iterates = _Iterates(problem, gradients, batch, starts, merit, curvature)
        for _ in range(max(most_kept(starts.shape[1]) // len(starts), _FEWEST_ROUNDS)):
            if problem.budget.late() or not iterates.advance(allowance - redrawn, tolerance):
                break
        run = iterates.result()
    if not redrawn:
        return run
    outputs = problem.measure(members_at(run.ends))
    found = problem.feasible_at(run.ends, problem.constraints.admit(outputs))
    path = np.concatenate([run.path[:-1], outputs[None]])
    return run._replace(found=found, path=path, costs=run.costs + 1)


def descend_on_all_ranks(
    problem: CountedProblem,
    starts: Tensor,
    merit: Scalarization | Lagrangian,
    curvature: Curvature,
    allowance: float,
    tolerance: float,
) -> Descents:
    """Do ``descend`` with the subproblems shared among the ranks, and count the evaluations."""

    def work(rows: slice) -> Descents:
        mine = Curvature(*(part[rows] for part in curvature))
        return descend(problem, starts[rows], merit.rows(rows), mine, allowance, tolerance)

    run = Descents.join(problem.ranks.share(work, len(starts), starts.device))
    problem.budget.spend(run.costs.sum())
    return run


class _Iterates:
    """Vectors are ``[S, 1, n]`` on the device; the decisions about them are taken on the host."""

    def __init__(
        self,
        problem: CountedProblem,
        gradients: Gradients,
        batch: Batch,
        starts: Tensor,
        merit: Scalarization | Lagrangian,
        curvature: Curvature | Broyden,
    ) -> None:
        self._problem, self._gradients, self._batch = problem, gradients, batch
        self._box, self._curvature, self._turn = problem.box, curvature, 0
        values, first, self._costs = gradients(
            starts, self._batch, lambda found, rows: merit.rows(rows).anchored(found)(found)[1]
        )
        self._x, self._g, self._merit = starts[:, None], first[:, None], merit.anchored(values)
        self._rounds, self._path = [_Round(self._x, self._g, values)], [values]
        self._phi, weights = self._merit(values)
        self._resolution = torch.finfo(starts.dtype).eps * np.abs(weights * values).sum(1)
        self._live, self._length = np.ones(len(starts), dtype=bool), np.ones(len(starts))
        curvature.begin(first_diagonal(self._g * self._free(), starts, self._box))

    def advance(self, allowance: float, tolerance: float) -> bool:
        """Make one round, and say whether any descent took part."""
        trial, step, slope = self._propose()
        if (uphill := self._live & (slope > 0)).any():
            # Projection can turn a quasi-Newton step uphill, but never a diagonal one.
            self._curvature.forget(uphill)
            trial, step, slope = self._propose()
        promising = -slope > np.maximum(tolerance, self._resolution)
        self._live &= promising & (self._costs + GRADIENT_COST <= allowance)
        if not self._live.any():
            return False
        measured, phi = self._measure(trial)
        self._rounds.append(measured)
        self._learn(measured, step, phi, slope)
        return True

    def result(self) -> Descents:
        values = np.stack([round_.values for round_ in self._rounds])
        if constraints := self._gradients.constraints:
            values = constraints.admit(values.reshape(-1, values.shape[2])).reshape(
                *values.shape[:2], -1
            )
        which, when = np.nonzero(np.isfinite(values).all(2).T)
        kept = nondominated(values[when, which])
        which, when = which[kept], when[kept]
        points = torch.cat([round_.points for round_ in self._rounds], 1)[which, when]
        if constraints:
            floor = np.full(len(which), -np.inf)
        else:
            floor = self._theta_floor(points, self._merit(values)[1].sum(2), which, when)
        found = self._problem.feasible_at(points, values[when, which], floor)
        curvature = self._curvature.tensors(self._turn)
        return Descents(found, np.stack(self._path), self._x[:, 0], curvature, self._costs)

    def _theta_floor(self, points: Tensor, sums: Floats, which: Indices, when: Indices) -> Floats:
        """A gradient is Jᵀw, so it gives the dual function at λ = w / sum(w) for free."""
        by_round = torch.cat([round_.gradients for round_ in self._rounds], 1)
        floor, size = np.empty(len(points)), chunk_rows(points.shape[1])
        for part in (slice(i, i + size) for i in range(0, len(points), size)):
            gradients = precise(by_round[which[part], when[part]])
            gradients /= gradients.new_tensor(sums[when[part], which[part], None])
            floor[part] = to_host(dual_value(gradients, self._box.room(points[part])))
        return np.where(np.isfinite(floor), _THETA_SLACK * floor, -np.inf)

    def _free(self) -> Tensor:
        """Mark the variables that the gradient does not press against a bound."""
        return self._x != torch.where(self._g > 0, self._box.lower, self._box.upper)

    def _propose(self) -> tuple[Tensor, Tensor, Floats]:
        """Return the trial points, the steps to them, and φ's slope along those."""
        if self._box.is_open:
            direction = self._curvature.apply(self._g)
        else:
            free = self._free()
            direction = self._curvature.apply(self._g * free).mul_(free)
        if (self._length != 1).any():
            direction *= from_host(self._length[:, None, None], direction)
        trial = self._box.clamp(self._x - direction)
        step = trial - self._x
        return trial, step, to_host(step.bmm(self._g.mT))[:, 0, 0]

    def _measure(self, trial: Tensor) -> tuple[_Round, Floats]:
        """Evaluate the live descents' trials, and return φ there too."""
        everyone = self._live.all()
        rows: slice | Indices = slice(None) if everyone else np.flatnonzero(self._live)
        merit = self._merit if everyone else self._merit.rows(rows)
        live_phi = np.empty(self._live.sum())

        def weigh(found: Floats, part: slice) -> Floats:
            live_phi[part], weights = merit.rows(part)(found)
            return weights

        found, pulls, costs = self._gradients(trial[rows, 0], self._batch, weigh)
        self._costs[rows] += costs
        if everyone:
            return _Round(trial, pulls.unsqueeze(1), found), live_phi
        values, phi = np.full_like(self._path[0], np.nan), np.full_like(self._phi, np.nan)
        gradients = self._g.clone()
        values[rows], phi[rows], gradients[rows, 0] = found, live_phi, pulls
        return _Round(trial, gradients, values), phi

    def _learn(self, trial: _Round, step: Tensor, phi: Floats, slope: Floats) -> None:
        """Accept or shorten each step, and record its curvature pair."""
        change = trial.gradients - self._g
        if not self._box.is_open:
            change *= step != 0
        product = to_host(step.bmm(change.mT))[:, 0, 0]
        accepted: Mask = (phi <= self._phi + _ARMIJO * slope) & np.isfinite(product + phi)
        curved = accepted & (product > -_LEAST_CURVATURE * slope)
        if curved.all():
            self._x, self._g, self._phi = trial.points, trial.gradients, phi
            self._length.fill(1)
            self._path.append(trial.values)
        else:
            # The minimum of the parabola through both values and the slope, kept within reason.
            shorter = np.fmin(
                np.fmax(-slope / (2 * (phi - self._phi - slope)), _SHORTEST_CUT), _LONGEST_CUT
            )
            self._length = np.where(
                curved, 1, self._length * np.where(accepted, _EXPANSION, shorter)
            )
            self._phi = np.where(accepted, phi, self._phi)
            self._path.append(np.where(accepted[:, None], trial.values, self._path[-1]))
            moved = torch.from_numpy(accepted[:, None, None]).to(step.device)
            self._x = torch.where(moved, trial.points, self._x)
            self._g = torch.where(moved, trial.gradients, self._g)
            step, change = torch.where(moved, step, 0), torch.where(moved, change, 0)
        if curved.any():
            numbers = from_host(np.where(curved, [product, 1 / product], 0)[..., None, None], step)
            products, rho = numbers.unbind()
            units = None if self._box.is_open else self._box.units(self._x)
            self._curvature.push(self._turn, step, change, products, rho, units)
            self._turn += 1
