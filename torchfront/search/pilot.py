"""A short descent on each objective alone, to learn the objectives' ranges before a run."""

import numpy as np

from ..arrays import Floats, Indices
from ..frame import Frame
from ..pool import Pool
from .aim import Aim
from .scouts import Launch

# The last part of an objective's gain is what drives the others to useless extremes.
_USEFUL_GAIN = 0.95


def pilot_launch(front: Indices, pool: Pool) -> Launch:
    """Send scout j down objective j, from the member that is best in it."""
    m = pool.values.shape[1]
    starts = front[pool.values[front].argmin(0)]
    aim = Aim.of(np.where(np.eye(m, dtype=bool), 0.0, np.inf), np.ones(m), 1.0, 0.0)
    return Launch(pool.points[starts], pool.values[starts], aim)


def first_frame(start: Floats, paths: Floats | None, given: Floats | None) -> Frame:
    """Make a frame from the ``start`` values and the pilot's ``paths [T, m, m]``, if any."""
    ideal, worst = start.min(0), start.max(0)
    payoff, speed = np.full_like(ideal, -np.inf), np.zeros_like(ideal)
    for j, path in enumerate(() if paths is None else paths.swapaxes(0, 1)):
        if len(path := path[np.isfinite(path).all(1)]) == 0:
            continue
        best = np.minimum.accumulate(path[:, j])
        useful = np.argmax(best <= best[-1] + (1 - _USEFUL_GAIN) * (best[0] - best[-1]))
        ideal, worst = np.minimum(ideal, path.min(0)), np.maximum(worst, path[useful])
        payoff, speed[j] = np.maximum(payoff, path[-1]), 2 * (best[len(best) * 2 // 3] - best[-1])
    progress = np.maximum(speed, np.minimum(payoff, worst) - ideal)
    return Frame.start(ideal, worst, progress, given).fitted(start)
