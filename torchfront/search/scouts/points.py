"""What scouts bring back, and how it is offered to X̂."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, Indices
from ...sets.dominance import covers, nondominated
from ...sets.member import members_at
from ...sets.population import Population
from ...sets.region import Region


class ScoutPoints(NamedTuple):
    points: Tensor
    values: Floats
    theta_floor: Floats
    """A lower bound on each point's θ; minus infinity where no gradient was taken."""
    scout: Indices
    """Which scout found each point."""

    @classmethod
    def unrated(cls, points: Tensor, values: Floats) -> "ScoutPoints":
        return cls(points, values, np.full(len(values), -np.inf), np.arange(len(values)))

    @classmethod
    def join(cls, parts: list["ScoutPoints"]) -> "ScoutPoints":
        points, *columns = zip(*parts, strict=True)
        return cls(torch.cat(points), *(np.concatenate(column) for column in columns))

    def finite(self) -> "ScoutPoints":
        return self._rows(np.flatnonzero(np.isfinite(self.values).all(1)))

    def at(self, ends: Floats) -> "ScoutPoints":
        """Keep each scout's row of ``ends``, and the farthest points, which lead to corners."""
        farthest = self.values == self.values.max(0, initial=-np.inf)
        return self._rows(
            np.flatnonzero((self.values == ends[self.scout]).all(1) | farthest.any(1))
        )

    def offer(self, candidates: Indices, pool: Population, region: Region) -> Indices:
        """Return X̂ with the nondominated points that are within reach or replace a member."""
        known = pool.values[candidates]
        survives = nondominated(np.concatenate([self.values, known]))
        fresh = np.flatnonzero(survives[: len(self.values)])
        values = self.values[fresh]
        kept = self._rows(fresh[(values <= region.reach).all(1) | covers(values, some_of=known)])
        return pool.best(
            candidates,
            pool.extend(
                Population.of(
                    members_at(kept.points),
                    kept.values,
                    np.full((len(kept.values), pool.constraints.shape[1]), np.nan),
                    theta=kept.theta_floor,
                )
            ),
        )

    def _rows(self, rows: Indices) -> "ScoutPoints":
        return ScoutPoints(
            self.points[rows], self.values[rows], self.theta_floor[rows], self.scout[rows]
        )
