"""Start points and aims for each kind of scout."""

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Indices
from ...evaluation.evaluator import Evaluator
from ...sets.pool import Pool
from ...sets.region import Region
from .. import placement
from ..aim import Aim
from ..mutation import jump, position_variables, redraw, window
from ..scouts.protocol import Launch
from ..scouts.sweep import sweep
from .effort import Kind


class Launcher:
    def __init__(
        self,
        evaluator: Evaluator,
        pool: Pool,
        members: Indices,
        region: Region,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._pool, self._members = evaluator, pool, members
        self._region, self._rng = region, rng

    def launch(self, kinds: Indices, ends_so_far: int) -> Launch:
        """Prepare one scout for each of the sorted ``kinds``."""
        present, counts = np.unique(kinds, return_counts=True)
        pairs = zip(present.tolist(), counts.tolist(), strict=True)
        parts = [self._of_kind(Kind(kind), count, ends_so_far) for kind, count in pairs]
        starts, values, aims = zip(*parts, strict=True)
        return Launch(torch.cat(starts), np.concatenate(values), Aim.join(list(aims)))

    def _of_kind(self, kind: Kind, count: int, ends_so_far: int) -> Launch:
        region, rng, values = self._region, self._rng, self._pool.values[self._members]
        if kind in (Kind.JUMP, Kind.SWEEP):
            aim = placement.in_place(count, region)
            return Launch(self._escapes(kind, count), aim.target, aim)
        if kind == Kind.GAP:
            aim = placement.gaps(count, values, region, rng)
        elif kind == Kind.END:
            aim = placement.ends(count, ends_so_far, region, rng)
        else:
            aim = placement.centre(count, region, rng)
        best = aim.best_of(values)
        return Launch(self._pool.points[self._members[best]], values[best], aim)

    def _escapes(self, kind: Kind, count: int) -> Tensor:
        pool, rng, box = self._pool, self._rng, self._evaluator.box
        points, mates = (pool.points[rng.choice(self._members, count)] for _ in range(2))
        lower, upper = window(points[:1], box)
        known = rng.permutation(self._members[pool.has_jacobian(self._members)])[:16]
        positions = position_variables(pool.jacobians(known), self._region.scale, upper - lower)
        if kind == Kind.JUMP:
            return jump(points, mates, positions, box, rng)
        points = redraw(points, positions & (rng.random((count, 1)) < 0.8), box, rng)
        # Holding half of the variables now and then helps where more than those interact.
        halved = rng.random((count, 1)) < 0.2
        return self._swept(points, positions | (halved & (rng.random(points.shape) < 0.5)))

    def _swept(self, points: Tensor, pinned: np.ndarray) -> Tensor:
        evaluator, weights = self._evaluator, 1 / self._region.scale
        seed = int(self._rng.integers(2**31))

        def work(rows: slice) -> tuple[Tensor, int]:
            return sweep(evaluator, points[rows], pinned[rows], weights, seed + rows.start)

        parts = evaluator.ranks.share(work, len(points), points.device)
        evaluator.budget.used += sum(cost for _, cost in parts)
        return torch.cat([swept for swept, _ in parts])
