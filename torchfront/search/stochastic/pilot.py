"""Short descents on each objective alone, to learn their ranges and a step size that works."""

import numpy as np

from ...base.arrays import Floats
from ...sets.member import Archive
from ...sets.region import Region
from ..aim import Aim
from .dispatch import Dispatcher
from .shampoo import Rates

# Enough to show an objective's scale. The branches correct the ranges later.
PILOT_STEPS = 20
# The first step size, as a share of a typical weight, and the first decay. The trunk tunes both.
_FIRST_STEP, _FIRST_DECAY = 0.08, 1 / 300
# A model that is already trained may need much shorter steps.
_TRIES, _RETREAT = 4, 0.2


def first_rates(start: Archive, decays: bool) -> Rates:
    sizes = start.members[0].point.abs()
    typical = float(sizes[sizes > 0].median()) if sizes.any() else 0.1
    return Rates(_FIRST_STEP * typical, _FIRST_DECAY if decays else 0.0)


def pilot(
    dispatcher: Dispatcher, rates: Rates, steps: int, reference: Floats | None
) -> tuple[Region, Rates]:
    """Return a first region, and the first of some falling rates at which any objective falls."""
    start = dispatcher.front
    best, m = start.values.min(0), start.values.shape[1]
    target = np.where(np.eye(m, dtype=bool), 0.0, np.inf)
    aims = Aim.of(target, np.where(best != 0, np.abs(best), 1), 1.0, 0.0)
    seen = start.values
    for attempt in range(_TRIES if steps else 0):
        slower = rates.scaled(step=_RETREAT**attempt)
        launches = [
            dispatcher.launch(aims.rows(np.array([j])), slower, steps, start) for j in range(m)
        ]
        found = Archive.join(dispatcher.send(launches)).values
        if len(found) == 0:
            break
        seen = np.concatenate([start.values, found[np.isfinite(found).all(1)]])
        closer = dispatcher.front.violation.min() < start.violation.min()
        if closer or (seen.min(0) < best).any() or attempt == _TRIES - 1:
            rates = slower
            break
    ideal, worst = seen.min(0), seen.max(0)
    region = Region.start(ideal, worst, worst - ideal, reference)
    return region.fitted(dispatcher.front.values), rates
