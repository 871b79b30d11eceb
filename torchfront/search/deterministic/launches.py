"""Start points and aims for each kind of scout, and blends."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Indices
from ...base.box import Box
from ...sets.population import Population
from ...sets.region import Region
from .. import placement
from ..aim import Aim
from ..mutation import blend, jump, position_variables, redraw, window
from ..scouts.protocol import Launch
from ..scouts.sweep import Sweep
from .formation import Kind

# Enough Jacobians to tell which variables move a member along the front.
_JACOBIANS = 16
# The share of sweeps that first move along the front, so that they also fill it.
_MOVED_SWEEPS = 0.8
# The share of blends that are mutants, which find other parts of a front for one value each.
_MUTANTS = 0.5
# Corners set a front's ranges, and among many objectives few ends would go there by chance.
_CORNERS = 0.5


class Origin(NamedTuple):
    """The members that scouts start from."""

    pool: Population
    members: Indices
    region: Region
    rng: np.random.Generator


class Launcher:
    def __init__(self, sweep: Sweep, box: Box, mutates: bool) -> None:
        self._sweep, self._box, self._mutates = sweep, box, mutates

    def launch(self, kinds: Indices, origin: Origin) -> Launch:
        """Prepare one scout for each of the sorted ``kinds``."""
        present, counts = np.unique(kinds, return_counts=True)
        pairs = zip(present.tolist(), counts.tolist(), strict=True)
        parts = [self._of_kind(Kind(kind), count, origin) for kind, count in pairs]
        starts, values, aims = zip(*parts, strict=True)
        return Launch(torch.cat(starts), np.concatenate(values), Aim.join(list(aims)))

    def blends(self, count: int, origin: Origin) -> Tensor:
        pool, members, region, rng = origin
        mutants = int(count * _MUTANTS) if self._mutates else 0
        a, b = placement.neighbours(count - mutants, pool.values[members], region, rng)
        points = blend(pool.points(members[a]), pool.points(members[b]), self._box, rng)
        if mutants == 0:
            return points
        return torch.cat([points, self._escapes(Kind.JUMP, mutants, origin)])

    def _of_kind(self, kind: Kind, count: int, origin: Origin) -> Launch:
        pool, members, region, rng = origin
        values = pool.values[members]
        if kind in (Kind.JUMP, Kind.SWEEP):
            aim = placement.in_place(count, region)
            return Launch(self._escapes(kind, count, origin), aim.target, aim)
        if kind == Kind.GAP:
            aim = placement.gaps(count, values, region, rng)
        else:
            return self._ends(count, origin)
        best = aim.best_of(values)
        return Launch(pool.points(members[best]), values[best], aim)

    def _ends(self, count: int, origin: Origin) -> Launch:
        pool, members, region, rng = origin
        values, m = pool.values[members], len(region.scale)
        many = self._mutates and self._box.is_closed and m > 3 and not region.given
        free = rng.choice(m, min(m, int(count * _CORNERS)), replace=False) if many else members[:0]
        aim = placement.ends(count - len(free), int(rng.integers(m)), region, rng)
        best = np.concatenate([aim.best_of(values), values.argmax(0)[free]])
        aim = Aim.join([aim, placement.corners(free, region)])
        return Launch(pool.points(members[best]), values[best], aim)

    def _escapes(self, kind: Kind, count: int, origin: Origin) -> Tensor:
        """Return starts that may lie outside the basin of the present front."""
        (pool, members, region, rng), box = origin, self._box
        points, mates = (pool.points(rng.choice(members, count)) for _ in range(2))
        lower, upper = window(points[:1], box)
        known = rng.permutation(members[pool.has_jacobian(members)])[:_JACOBIANS]
        slopes = pool.jacobians(known)[:, : len(region.scale)]
        positions = position_variables(slopes, region.scale, upper - lower)
        if kind == Kind.JUMP:
            return jump(points, mates, positions, box, rng)
        points = redraw(points, positions & (rng.random((count, 1)) < _MOVED_SWEEPS), box, rng)
        pinned = np.tile(positions, (count, 1))
        return self._sweep(points, pinned, 1 / region.scale, int(rng.integers(2**31)))
