"""Jacobians and θ of the population's members: computed once each, and only when needed."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, to_host
from ..base.constraints import MOST_LINEARISED
from ..base.settings import Settings
from ..directions.descent import chunk_rows, stationarity
from ..evaluation.problem import CountedProblem
from ..sets.population import Population


class Stationarity:
    def __init__(self, problem: CountedProblem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._box, self._budget, self._ranks = problem.box, problem.budget, problem.ranks

    def chunks(self, members: Indices) -> Iterator[Indices]:
        """Split members so that the Jacobians of a part fit in a small temporary."""
        rows = len(self._problem.names) + min(len(self._problem.constraints), MOST_LINEARISED)
        size = chunk_rows(rows * len(self._box.lower))
        size = max(size, self._ranks.size)
        return (members[i : i + size] for i in range(0, len(members), size))

    def differentiate(self, members: Indices, population: Population) -> Indices:
        """Compute the missing Jacobians, and return those of ``members`` that then have one."""
        for part in self.chunks(members[~population.has_jacobian(members)]):
            points = population.points(part)
            jacobians = self._jacobians(points, population.constraints[part])
            population.store_jacobians(part[: len(jacobians)], jacobians)
            if not jacobians.sum().isfinite():
                slopes = jacobians[:, : population.values.shape[1]]
                self._warn(points[: len(jacobians)], slopes, population.values[part])
        return members[population.has_jacobian(members)]

    def are_smooth(self, members: Indices, population: Population) -> Mask:
        """Mark the members with a finite Jacobian, which is computed if the budget allows."""
        smooth = np.isin(members, known := self.differentiate(members, population))
        smooth[smooth] = population.jacobians(known).isfinite().flatten(1).all(1).cpu().numpy()
        return smooth

    def slack(self, members: Indices, population: Population) -> Tensor:
        """Return how far the constraints in the members' Jacobians may fall and rise."""
        return torch.from_numpy(
            self._problem.constraints.nearest(population.constraints[members])[1]
        )

    def shared_weights(
        self, weights: Floats, members: Indices, others: Indices, population: Population
    ) -> tuple[Floats, Floats]:
        """Restate weights on the rows of the members' Jacobians for them and for the ``others``.

        Among many constraints each point has its own nearest. Only those that both have count.
        """
        constraints, m = self._problem.constraints, population.values.shape[1]
        if len(constraints) <= MOST_LINEARISED:
            return weights, weights
        own, theirs = (constraints.nearest(population.constraints[x])[0] for x in (members, others))
        table = weights[:, m:, None] * (own[:, :, None] == theirs[:, None])
        return np.c_[weights[:, :m], table.sum(2)], np.c_[weights[:, :m], table.sum(1)]

    def solve(self, members: Indices, population: Population) -> None:
        """Make θ and λ of ``members`` known, as far as the budget allows."""
        for part in self.chunks(
            self.differentiate(members[~population.solved[members]], population)
        ):
            jacobians, slack = population.jacobians(part), self.slack(part, population)
            dual = stationarity(
                jacobians, population.points(part), self._box, self._settings.solver, slack
            )
            population.weights[part], population.theta[part] = (
                to_host(dual.weights),
                to_host(dual.theta),
            )
            population.solved[part] = True

    def least(self, members: Indices, population: Population, also: Indices) -> Indices:
        """Return the member of least θ (Assumption 1), or none, and solve ``also`` on the way.

        A local search's gradient bounds θ from below, so most of its finds are ruled out without a
        Jacobian: members are solved in order of their bounds until none can beat the least θ found.
        """
        count = 4
        while True:
            theta, solved = population.theta[members], population.solved[members]
            known = np.where(solved & ~np.isnan(theta), theta, np.inf)
            rivals = members[~solved & (theta < known.min())]
            rivals = rivals[np.argsort(population.theta[rivals], kind="stable")]
            due = rivals[: count + np.isinf(population.theta[rivals]).sum()]
            due = np.concatenate([due, also[~population.solved[also] & ~np.isin(also, due)]])
            if len(due) == 0 or self._budget.exhausted:
                return members[[known.argmin()]] if known.min() < np.inf else members[:0]
            self.solve(due, population)
            count *= 4

    def _jacobians(self, points: Tensor, elements: Floats) -> Tensor:
        """A constraint without a finite slope is left to the line search's projection."""
        problem, keep_infinite = self._problem, self._settings.to_the_letter
        if not problem.constraints:
            return problem.jacobians(points, keep_infinite)
        m, (chosen, _) = len(problem.names), problem.constraints.nearest(elements)
        alike = [slice(None)] if (chosen == chosen[0]).all() else np.arange(len(points))[:, None]
        jacobians = torch.cat(
            [
                problem.jacobians(points[i], keep_infinite, np.r_[:m, m + chosen[i][0]])
                for i in alike
            ]
        )
        jacobians[:, m:].nan_to_num_(0, 0, 0)
        return jacobians

    def _warn(self, points: Tensor, jacobians: Tensor, values: Floats) -> None:
        broken = ~jacobians.isfinite()
        if self._settings.to_the_letter:  # An infinite slope on a bound is no fault.
            broken &= ~(jacobians.isinf() & (self._box.inset(points) != points)[:, None])
        # 0 * inf spreads NaN from the objective with the infinite slope to the innocent ones.
        infinite = (broken & jacobians.isinf()).any(2)
        culprits = torch.where(infinite.any(1, keepdim=True), infinite, broken.any(2)).cpu().numpy()
        if not culprits.any():
            return
        row = culprits.any(1).argmax()
        names = ", ".join(map(repr, compress(self._problem.names, culprits[row])))
        shown = (self._problem.signs * values[row]).tolist()
        self._problem.warn_once(
            "gradient",
            f"the gradient of objective {names} is not finite at the member with values "
            f"{shown}; such members stay in the front but are set aside",
            RuntimeWarning,
        )
