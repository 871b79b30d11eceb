"""Filling the payoff table with short L-BFGS descents.

The first round descends each objective alone, which shows its best value. With three objectives or
more, a second round descends all but one, which shows how bad that one may have to get.
"""

import numpy as np

from ...base.budget import Budget
from ...optim.local import LocalSolver, Subproblems
from ...optim.scalarization import Scalarization
from ...sets.population import Population
from ..payoff import PayoffTable

# These descents find few good members, so they get at most this share of a small budget.
_BUDGET_SHARE = 1 / 4


def is_affordable(solver: LocalSolver, budget: Budget, m: int) -> bool:
    return _allowance(budget, m) >= solver.for_payoff


def fill(
    table: PayoffTable, solver: LocalSolver, budget: Budget, front: Population, seed: int
) -> list[Population]:
    """Make the rounds that the budget allows, and return what each has found."""
    m, found = front.values.shape[1], list[Population]()
    allowance = min(_allowance(budget, m), solver.for_payoff)
    merit = Scalarization.each_alone(np.ones(m))
    for round_ in range(_rounds(m)):
        best = merit.best_of(front.values)
        subproblems = Subproblems(front.points(best), front.values[best], merit)
        if (solutions := solver.sketch(subproblems, allowance, seed)) is None:
            break
        found.append(solutions.found)
        for j in range(m):
            table.enter((round_, j), merit.rows(slice(j, j + 1)), solutions.path[:, j], j)
        first = table.normalization(None)
        all_but_one = np.where(np.eye(m, dtype=bool), np.inf, first.ideal)
        merit = Scalarization.tchebycheff(all_but_one, first.unit)
    return found


def _allowance(budget: Budget, m: int) -> float:
    return _BUDGET_SHARE * budget.left / (_rounds(m) * m)


def _rounds(m: int) -> int:
    return 1 if m == 2 else 2
