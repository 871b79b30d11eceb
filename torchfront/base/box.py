"""The feasible box of problem (1)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .arrays import Indices, from_host
from .intervals import read_interval
from .precision import precise

# A range counts as a variable's unit up to this many times the variable's own size.
_WIDEST = 10


@dataclass(frozen=True)
class Box:
    """Bounds ``lower [n]`` and ``upper [n]``, infinite on an open side."""

    lower: Tensor
    upper: Tensor
    has_units: bool = True
    """Whether the ranges say anything about the variables' units."""

    @classmethod
    def parse(cls, bounds: Any, like: Tensor, label: str = "bounds") -> "Box":
        """Check a user's ``(lower, upper)`` against the shape, dtype and device of ``like``."""
        pair = (None, None) if bounds is None else bounds
        sides = read_interval(pair, like.shape, label, broadcasts=False)
        lower, upper = (side.to(like.dtype).to(like.device) for side in sides)
        return cls(lower, upper)

    @cached_property
    def is_open(self) -> bool:
        """Whether no variable has any bound."""
        return bool((self.lower.isinf() & self.upper.isinf()).all())

    @cached_property
    def is_closed(self) -> bool:
        """Whether every variable has both bounds."""
        return bool((self.upper - self.lower).isfinite().all())

    def clamp(self, points: Tensor) -> Tensor:
        """Project ``points [N, n]`` on the box."""
        return points if self.is_open else points.clamp(self.lower, self.upper)

    def window(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return a finite range ``[N, n]`` to search around each of ``points``.

        On an open side it reaches twice the sum of a variable's own size and the typical one.
        """
        reach = 2 * (points.abs() + points.square().mean(1, keepdim=True).sqrt())
        reach = torch.where(reach > 0, reach, 1)
        lower = torch.where(self.lower.isinf(), points - reach, self.lower)
        return lower, torch.where(self.upper.isinf(), points + reach, self.upper)

    def room(self, points: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the float64 bounds on a step from each of ``points``, or None without bounds."""
        if self.is_open:
            return None
        points = precise(points)
        return precise(self.lower) - points, precise(self.upper) - points

    def units(self, points: Tensor) -> Tensor:
        """Return the units in which quasi-Newton steps compare the variables of ``points``.

        A unit is the variable's range. But bounds may stand for "any value", so a range counts in
        full only where the variable has a size to match. Without any bound, all units are 1.
        """
        if self.is_open or not self.has_units:
            return points.new_ones(()).expand_as(points)
        width = self.upper - self.lower
        return (_WIDEST * points.abs().clamp(min=1)).minimum(torch.where(width > 0, width, 1))

    def size(self, points: Tensor) -> Tensor:
        """Return the points' lengths ``[..., 1]`` in ``units``: at least 1, at most the box's."""
        if self.is_open:
            return vector_norm(points, dim=-1, keepdim=True).clamp(min=1)
        units = self.units(points)
        own, diagonal = (
            vector_norm(x / units, dim=-1, keepdim=True) for x in (points, self.upper - self.lower)
        )
        return own.clamp(min=1).minimum(diagonal)

    def ranges(self, points: Tensor) -> Tensor:
        """Return a length ``[N, n]`` for each variable: its range, or else the point's own size."""
        size = points.abs() + points.square().mean(1, keepdim=True).sqrt()
        width = self.upper - self.lower
        return torch.where(width.isfinite(), width, torch.where(size > 0, size, 1))

    def nearby(self, point: Tensor, share: float = 0.1) -> Tensor:
        """Return a point for trials. At the start itself, zeros or a symmetry may hide a fault."""
        reach = (point.abs() + 0.1).minimum(self.upper - self.lower) * share
        return self.clamp(point + reach * self._noise)

    @cached_property
    def _noise(self) -> Tensor:
        """Drawing it takes longer than a call of a model that has large embeddings."""
        return from_host(np.random.default_rng(0).standard_normal(len(self.lower)), self.lower)

    def inset(self, points: Tensor) -> Tensor:
        """Move the coordinates that lie on a bound just inside, where slopes are finite."""
        resolution = 2 * torch.finfo(points.dtype).eps * points.abs()
        width = self.upper - self.lower
        nudge = torch.maximum(1e-10 * width.clamp(max=1), resolution).minimum(width / 2)
        return points + nudge * (points <= self.lower) - nudge * (points >= self.upper)

    def off_infinite_slopes(self, points: Tensor, slopes: Tensor) -> tuple[Indices, Tensor]:
        """Find the points on a bound whose ``slopes`` are not finite, and move them inside."""
        if self.is_open or math.isfinite(slopes.sum()):
            return np.empty(0, dtype=np.int64), points
        inside = self.inset(points)
        again = ~slopes.sum(1).isfinite() & (inside != points).any(1)
        return np.flatnonzero(again.cpu().numpy()), inside[again]

    def require_inside(self, points: Tensor, label: str) -> None:
        """Raise a ValueError that names the first coordinate outside the box."""
        outside = (points < self.lower) | (points > self.upper)
        if outside.any():
            row, i = outside.nonzero()[0].tolist()
            raise ValueError(
                f"{label} is outside the bounds: variable {i} of point {row} is "
                f"{points[row, i]:g}, not in [{self.lower[i]:g}, {self.upper[i]:g}]"
            )
