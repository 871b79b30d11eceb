"""Short descents before a run, to learn the objectives' ranges.

The first round descends each objective alone, which shows its best value. With three objectives or
more, a second round descends all but one, which shows how bad that one may have to get.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...base.budget import Budget
from ...sets.population import Population
from ...sets.region import Region
from ..aim import Aim
from ..scouts.protocol import Launch, Outcome, Scouts

# The last part of a descent's gain is what drives the other objectives to useless extremes.
_USEFUL_GAIN = 0.95
# A pilot finds few good members, so most of a small budget goes to the search.
_BUDGET_SHARE = 1 / 4


class PilotRound(NamedTuple):
    aim: Aim
    outcome: Outcome


class Pilot:
    def __init__(self, scouts: Scouts, budget: Budget) -> None:
        self._scouts, self._budget = scouts, budget

    def is_affordable(self, m: int) -> bool:
        return self._allowance(m) >= self._scouts.pilot_cost

    def run(
        self, front: Indices, pool: Population, rng: np.random.Generator
    ) -> tuple[list[PilotRound], bool]:
        """Return the rounds that the budget allowed, and whether they are a whole pilot."""
        rounds: list[PilotRound] = []
        start, seed = pool.values[front], int(rng.integers(2**31))
        m = start.shape[1]
        limit, whole, own = self._allowance(m), self.is_affordable(m), np.eye(m, dtype=bool)
        aim = Aim.of(np.where(own, 0.0, np.inf), np.ones(m), sharpness=1.0, tilt=0.0)
        for _ in range(_rounds(m)):
            best = aim.best_of(start)
            launch = Launch(pool.points(front[best]), start[best], aim)
            if (outcome := self._scouts.pilot(launch, limit, seed)) is None:
                break
            rounds.append(PilotRound(aim, outcome))
            region = first_region(start, rounds, None)
            aim = Aim.of(np.where(own, np.inf, region.ideal), region.unit, sharpness=1.0, tilt=0.0)
        return rounds, whole and not self._budget.exhausted

    def _allowance(self, m: int) -> float:
        return min(_BUDGET_SHARE * self._budget.left / (_rounds(m) * m), 1e9)


def _rounds(m: int) -> int:
    return 1 if m == 2 else 2


def first_region(start: Floats, rounds: list[PilotRound], given: Floats | None) -> Region:
    """Make a region from the ``start`` values and what the pilot saw."""
    ideal, worst = start.min(0), start.max(0)
    payoff, speed = np.full_like(ideal, -np.inf), np.zeros_like(ideal)
    for aim, outcome in rounds:
        for j, path in enumerate(outcome.path.swapaxes(0, 1)):
            if len(path := path[np.isfinite(path).all(1)]) == 0:
                continue
            phi = np.minimum.accumulate(aim.rows(slice(j, j + 1))(path)[0])
            useful = np.argmax(phi <= phi[-1] + (1 - _USEFUL_GAIN) * (phi[0] - phi[-1]))
            ideal, worst = np.minimum(ideal, path.min(0)), np.maximum(worst, path[useful])
            payoff = np.maximum(payoff, path[-1])
            # Twice the gain of the last third is a guess at what is still to come.
            speed[j] = max(speed[j], 2 * (path[len(path) * 2 // 3, j] - path[-1, j]))
    progress = np.maximum(speed, np.minimum(payoff, worst) - ideal)
    return Region.start(ideal, worst, progress, given).fitted(start)
