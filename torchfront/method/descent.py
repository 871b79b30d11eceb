"""Lines 8 to 27 of Algorithm 5: one pass over the front, in waves."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, to_host
from ..base.settings import Settings
from ..directions.descent import descent
from ..directions.subsets import partial_directions, subsets
from ..evaluation.evaluator import Evaluator
from ..sets.dominance import crowding, dominated
from ..sets.pool import Pool
from .history import History
from .line_search import Test, armijo, backtrack, novel
from .stationarity import Stationarity

_EXPLORATION_ELEMENTS = 2**24


@dataclass
class Counts:
    """What the paper's steps did in one iteration."""

    theta: float = float("nan")
    processed: int = 0
    trials: float = 0.0
    searches: int = 0
    step_sum: float = 0.0


class Iteration:
    """Builds the candidate set X̂ from X^k and C^k."""

    def __init__(
        self,
        pool: Pool,
        history: History,
        evaluator: Evaluator,
        stationarity: Stationarity,
        settings: Settings,
        sigma: float,
    ) -> None:
        self._pool, self._front = pool, history.front
        self._evaluator, self._stationarity = evaluator, stationarity
        self._settings, self._sigma = settings, sigma
        self.candidates = history.reference_set
        self.counts = Counts()

    def run(self, chosen: Indices, reach: Floats) -> None:
        """Process the least stationary member and the ``chosen`` ones; the rest take no step.

        Exploration stays below the values in ``reach``, which are infinite in the paper.
        """
        members, explores = self._order(chosen)
        size, done = self._settings.wave_size or len(members), 0
        while done < len(members) and not self._evaluator.exhausted:
            wave = np.arange(done, min(done + size, len(members)))
            wave = wave[~dominated(self._pool.values[members[wave]], self._candidate_values)]
            if len(wave):
                refined = self._refine(members[wave])
                self.insert(refined)
                self._explore(refined[explores[wave]], reach)
            done += size
        self.insert(self._front[~np.isin(self._front, members[:done])])

    def insert(self, members: Indices) -> None:
        """Add members to X̂ and drop what is then dominated."""
        self.candidates = self._pool.merge(self.candidates, members)

    @property
    def _candidate_values(self) -> np.ndarray:
        return self._pool.values[self.candidates]

    def _order(self, chosen: Indices) -> tuple[Indices, Mask]:
        """Put the least stationary member first, then by falling crowding; mark who explores."""
        chosen = chosen[np.isin(chosen, self._front)]
        least = self._stationarity.least(self._front, self._pool, also=chosen)
        if len(least):
            self.counts.theta = float(self._pool.theta[least[0]])
        distance = crowding(self._pool.values[self._front])
        finite = distance[np.isfinite(distance)]
        threshold = np.quantile(finite, self._settings.crowding_quantile) if len(finite) else 0
        first = np.isin(self._front, least)
        order = np.lexsort((-distance, ~first))
        order = order[(first | np.isin(self._front, chosen))[order]]
        return self._front[order], distance[order] >= threshold

    def _refine(self, wave: Indices) -> Indices:
        """Return z_p for each x_p of the wave (lines 11 to 19)."""
        pool, refined = self._pool, wave.copy()
        self.counts.processed += len(wave)
        moving = np.flatnonzero(pool.solved[wave] & (pool.theta[wave] < -self._sigma))
        if len(moving) == 0:
            return refined
        directions, slopes = self._common_directions(wave[moving])
        start = pool.values[wave[moving]]
        test = armijo(start, to_host(slopes), self._candidate_values, self._settings.gamma)
        rows, members, sizes = self._search(pool.points[wave[moving]], directions, test)
        refined[moving[rows]] = members
        self.counts.searches += len(sizes)
        self.counts.step_sum += float(sizes.sum())
        return refined

    def _common_directions(self, members: Indices) -> tuple[Tensor, Tensor]:
        pool, parts = self._pool, []
        for part in self._stationarity.chunks(members):
            points = pool.points[part]
            weights = torch.from_numpy(pool.weights[part])
            parts.append(descent(pool.jacobians(part), weights, points, self._evaluator.box))
        return torch.cat([p.directions for p in parts]), torch.cat([p.slopes for p in parts])

    def _explore(self, members: Indices, reach: Floats) -> None:
        """Step from each z_p along its partial descent directions (lines 21 to 24)."""
        pool, settings = self._pool, self._settings
        members = self._still_in(members[(pool.values[members] <= reach).all(1)])
        members = self._stationarity.differentiate(members, pool)
        groups = subsets(pool.values.shape[1], settings.all_subsets)
        per_member = sum(map(len, groups)) * len(self._evaluator.box.lower)
        size = max(1, _EXPLORATION_ELEMENTS // per_member)
        for start in range(0, len(members), size):
            part = members[start : start + size]
            points = pool.points[part]
            directions, theta = partial_directions(
                pool.jacobians(part),
                points,
                self._evaluator.box,
                settings.solver,
                settings.all_subsets,
            )
            pairs = (theta < -self._sigma).nonzero()
            for member, subset in (batch.T for batch in self._batches(pairs)):
                if len(self._still_in(part)):
                    test = novel(self._candidate_values, reach)
                    self.insert(self._search(points[member], directions[member, subset], test)[1])

    def _batches(self, pairs: Tensor) -> tuple[Tensor, ...]:
        """Take all (member, subset) pairs at once, but one by one in a wave of one."""
        if len(pairs) == 0:
            return ()
        return pairs.split(1) if self._settings.wave_size == 1 else (pairs,)

    def _still_in(self, members: Indices) -> Indices:
        inside = np.zeros(len(self._pool.values), dtype=bool)
        inside[self.candidates] = True
        return members[inside[members]]

    def _search(
        self, origins: Tensor, directions: Tensor, test: Test
    ) -> tuple[Indices, Indices, Floats]:
        """Return the rows whose line search succeeded, their new members and their step sizes."""
        before = self._evaluator.budget.used
        steps = backtrack(self._evaluator, origins, directions, test, self._settings)
        self.counts.trials += self._evaluator.budget.used - before
        return steps.rows, self._pool.add(steps.points, steps.values), steps.sizes
