"""Short descents before a run, to learn the objectives' ranges.

The first round descends each objective alone, which shows its best value. With three objectives or
more, a second round descends all but one, which shows how bad that one may have to get.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...sets.pool import Pool
from ...sets.region import Region
from ..aim import Aim
from ..scouts.protocol import Launch, Outcome, Scouts

# The last part of a descent's gain is what drives the other objectives to useless extremes.
_USEFUL_GAIN = 0.95


class PilotRound(NamedTuple):
    aim: Aim
    outcome: Outcome


def pilot_size(m: int) -> int:
    """Return the number of scouts in a pilot."""
    return m if m == 2 else 2 * m


def run_pilot(
    scouts: Scouts, front: Indices, pool: Pool, limit: float, seed: int
) -> list[PilotRound]:
    """Return the rounds that the budget allowed, on at most ``limit`` evaluations a scout."""
    rounds: list[PilotRound] = []
    start = pool.values[front]
    m = start.shape[1]
    aim = Aim.of(np.where(np.eye(m, dtype=bool), 0.0, np.inf), np.ones(m), 1.0, 0.0)
    for _ in range(pilot_size(m) // m):
        best = aim.best_of(start)
        outcome = scouts.pilot(Launch(pool.points[front[best]], start[best], aim), limit, seed)
        if outcome is None:
            break
        rounds.append(PilotRound(aim, outcome))
        region = first_region(start, rounds, None)
        aim = Aim.of(np.where(np.eye(m, dtype=bool), np.inf, region.ideal), region.unit, 1.0, 0.0)
    return rounds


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
            speed[j] = max(speed[j], 2 * (path[len(path) * 2 // 3, j] - path[-1, j]))
    progress = np.maximum(speed, np.minimum(payoff, worst) - ideal)
    return Region.start(ideal, worst, progress, given).fitted(start)
