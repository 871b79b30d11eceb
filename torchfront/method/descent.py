"""The steps that members take in one iteration: refinement and exploration, in waves."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, to_host
from ..base.box import Box
from ..base.budget import Budget
from ..base.ranks import Ranks
from ..base.settings import Settings
from ..directions.descent import descent
from ..directions.subsets import partial_directions, subsets
from ..evaluation.evaluator import Evaluator
from ..sets.dominance import crowding
from ..sets.pool import Pool
from .candidates import Candidates
from .line_search import LineSearch, Test, armijo, novel
from .stationarity import Stationarity

# Members explore in groups whose directions have about this many elements.
_EXPLORATION_ELEMENTS = 2**24


@dataclass
class Counts:
    """What the paper's steps did in one iteration."""

    theta: float = float("nan")
    processed: int = 0
    trials: float = 0.0
    searches: int = 0
    step_sum: float = 0.0


class Descent:
    def __init__(
        self,
        evaluator: Evaluator,
        box: Box,
        budget: Budget,
        ranks: Ranks,
        settings: Settings,
        vectorized: bool = False,
        smallest_step: float = 1e-7,  # As in the author's code.
    ) -> None:
        self._stationarity = Stationarity(evaluator, box, budget, ranks, settings)
        self._line_search = LineSearch(
            evaluator, box, budget, settings, vectorized, ranks.size, smallest_step
        )
        self._box, self._budget, self._settings = box, budget, settings

    def begin(self, pool: Pool, sigma: float) -> None:
        """Begin to count anew, on this pool and with this σ_k."""
        self._pool, self._sigma, self.counts = pool, sigma, Counts()

    def waves(self, front: Indices, chosen: Indices) -> Iterator[Indices]:
        """Yield the least stationary member and the ``chosen`` ones, while the budget lasts."""
        queue = self._queue(front, chosen[np.isin(chosen, front)])
        size, self._reached = self._settings.wave_size or max(len(queue), 1), queue[:0]
        for start in range(0, len(queue), size):
            if self._budget.exhausted:
                return
            self._reached = queue[: start + size]
            yield queue[start : start + size]

    def left_out(self, front: Indices) -> Indices:
        """Return the members that no wave took. In the paper there are none."""
        return front[~np.isin(front, self._reached)]

    def isolated(self, members: Indices) -> Mask:
        """Mark the members of the front whose crowding distance lets them explore."""
        return self._isolated[members]

    def refine(self, wave: Indices, candidates: Candidates) -> Indices:
        """Return z_p for each x_p of the wave."""
        pool, refined = self._pool, wave.copy()
        self.counts.processed += len(wave)
        moving = np.flatnonzero(pool.solved[wave] & (pool.theta[wave] < -self._sigma))
        if len(moving) == 0:
            return refined
        directions, slopes = self._common_directions(wave[moving])
        start = pool.values[wave[moving]]
        test = armijo(start, to_host(slopes), candidates.values, self._settings.gamma)
        rows, members, sizes = self._search(pool.points[wave[moving]], directions, test)
        refined[moving[rows]] = members
        self.counts.searches += len(sizes)
        self.counts.step_sum += float(sizes.sum())
        return refined

    def explore(self, members: Indices, candidates: Candidates, reach: Floats) -> None:
        """Step from each z_p along its partial descent directions, to values below ``reach``."""
        pool, settings = self._pool, self._settings
        members = candidates.among(members[(pool.values[members] <= reach).all(1)])
        if len(members := self._stationarity.differentiate(members, pool)) == 0:
            return
        groups = subsets(pool.values.shape[1], settings.all_subsets)
        per_member = sum(map(len, groups)) * len(self._box.lower)
        size = max(1, _EXPLORATION_ELEMENTS // per_member)
        for start in range(0, len(members), size):
            part = members[start : start + size]
            points, slack = pool.points[part], self._stationarity.slack(part, pool)
            directions, theta = partial_directions(
                pool.jacobians(part),
                slack,
                points,
                self._box,
                settings.solver,
                settings.all_subsets,
            )
            pairs = (theta < -self._sigma).nonzero()
            for member, subset in (batch.T for batch in self._batches(pairs)):
                if len(candidates.among(part)):
                    test = novel(candidates.values, reach)
                    _, found, _ = self._search(points[member], directions[member, subset], test)
                    candidates.insert(found)

    def _queue(self, front: Indices, chosen: Indices) -> Indices:
        """Put the least stationary member first (Assumption 1), then by falling crowding."""
        least = self._stationarity.least(front, self._pool, also=chosen)
        if len(least) and np.isnan(self.counts.theta):
            self.counts.theta = float(self._pool.theta[least[0]])
        distance = crowding(self._pool.values[front])
        finite = distance[np.isfinite(distance)]
        threshold = np.quantile(finite, self._settings.crowding_quantile) if len(finite) else 0
        self._isolated = np.zeros(len(self._pool.values), dtype=bool)
        self._isolated[front] = distance >= threshold
        first = np.isin(front, least)
        order = np.lexsort((-distance, ~first))
        return front[order[(first | np.isin(front, chosen))[order]]]

    def _common_directions(self, members: Indices) -> tuple[Tensor, Tensor]:
        pool, parts, m = self._pool, [], self._pool.values.shape[1]
        for part in self._stationarity.chunks(members):
            weights = torch.from_numpy(pool.weights[part])
            parts.append(descent(pool.jacobians(part), weights, pool.points[part], self._box, m))
        return torch.cat([p.directions for p in parts]), torch.cat([p.slopes for p in parts])

    def _batches(self, pairs: Tensor) -> tuple[Tensor, ...]:
        """Take all (member, subset) pairs at once, but one by one in a wave of one."""
        if len(pairs) == 0:
            return ()
        return pairs.split(1) if self._settings.wave_size == 1 else (pairs,)

    def _search(
        self, origins: Tensor, directions: Tensor, test: Test
    ) -> tuple[Indices, Indices, Floats]:
        """Return the rows whose line search succeeded, their new members and their step sizes."""
        before = self._budget.used
        steps = self._line_search.backtrack(origins, directions, test)
        self.counts.trials += self._budget.used - before
        members = self._pool.add(steps.points, steps.values)
        self._pool.constraints[members] = steps.constraints
        return steps.rows, members, steps.sizes
