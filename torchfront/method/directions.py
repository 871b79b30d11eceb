"""Search directions: the paper's steepest ones, a user's, and the safeguard on any other."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..base.arrays import Floats, Indices, Mask, to_host
from ..base.box import Box
from ..base.precision import precise
from ..base.ranks import Ranks
from ..base.settings import Settings
from ..base.types import DirectionFunction
from ..directions.descent import descent
from ..directions.dual import slopes
from ..directions.subsets import Subsets, partial_directions
from ..sets.population import Population
from .stationarity import Stationarity

SAFEGUARD = 1e6
"""Γ₂ and 1 / Γ₁ of Lapucci, Mansueto and Pucci (arXiv 2405.08450)."""


class Moves(NamedTuple):
    """Directions to search along, one a row."""

    members: Indices
    directions: Tensor
    slopes: Floats
    """D(x, d), the largest directional derivative; NaN where there is no direction."""

    def rows(self, rows: Indices) -> "Moves":
        return Moves(self.members[rows], self.directions[rows], self.slopes[rows])


class Refinement(Protocol):
    """Directions other than the steepest, for some members that take a few steps together."""

    @property
    def leeway(self) -> Floats | float:
        """The factor by which the problem's units widen the safeguard."""

    def common(self, members: Indices) -> Moves:
        """Return a row for each member."""

    def advance(self, rows: Indices, offspring: Indices, sizes: Floats) -> None:
        """Note that these rows of the last moves took a step. Only they go on."""


def safe(moves: Moves, steepest: Moves, leeway: Floats | float) -> Mask:
    """Test ``D(x, d) <= -Γ₁|v|²`` and ``|d| <= Γ₂|v|``, under which the convergence proof holds."""
    own, least = (to_host(vector_norm(precise(x.directions), dim=1)) for x in (moves, steepest))
    limit = SAFEGUARD * leeway
    return (moves.slopes <= -(least**2) / limit) & (own <= limit * least)


def largest_slopes(gradients: Tensor, directions: Tensor) -> Floats:
    """Return D(x, d) from ``gradients [N, m, n]`` and ``directions [N, n]``."""
    return to_host(slopes(precise(gradients), precise(directions)).amax(1))


class Steepest:
    """v(x) and v^I(x) of equations (2) and (3)."""

    def __init__(self, stationarity: Stationarity, box: Box, settings: Settings) -> None:
        self._stationarity, self._box, self._settings = stationarity, box, settings

    def common(self, members: Indices, population: Population) -> Moves:
        """Return v for one or more members whose θ is known."""
        m, parts = population.values.shape[1], []
        for part in self._stationarity.chunks(members):
            weights = torch.from_numpy(population.weights[part])
            parts.append(
                descent(population.jacobians(part), weights, population.points(part), self._box, m)
            )
        directions, largest = map(torch.cat, zip(*parts, strict=True))
        return Moves(members, directions, to_host(largest))

    def partial(
        self, members: Indices, groups: Subsets, population: Population, sigma: float
    ) -> tuple[Indices, Tensor]:
        """Return a member and a direction for each subset I with ``θ^I < -sigma``."""
        directions, theta = partial_directions(
            population.jacobians(members),
            self._stationarity.slack(members, population),
            population.points(members),
            self._box,
            self._settings.solver,
            groups,
        )
        rows, subsets = np.nonzero(to_host(theta) < -sigma)
        return members[rows], directions[rows, subsets]


class UsersRefinement:
    """The directions of a user's function, projected on the box."""

    leeway = 1.0

    def __init__(
        self, function: DirectionFunction, population: Population, box: Box, ranks: Ranks
    ) -> None:
        self._function, self._population, self._box, self._ranks = function, population, box, ranks

    def common(self, members: Indices) -> Moves:
        points = self._population.points(members)
        gradients = self._population.jacobians(members)[:, : self._population.values.shape[1]]

        def ask() -> Tensor:
            return _checked(self._function(gradients.clone(), points.clone()), points)

        # The function may draw random numbers, and all ranks must take the same steps.
        directions = self._ranks.lead(ask, points.device)
        if not self._box.is_open:
            directions = directions.clamp(self._box.lower - points, self._box.upper - points)
        return Moves(members, directions, largest_slopes(gradients, directions))

    def advance(self, rows: Indices, offspring: Indices, sizes: Floats) -> None:
        """The function has all that it needs in its arguments."""


def _checked(directions: object, points: Tensor) -> Tensor:
    expected = f"direction must return a real tensor [N, n] = {list(points.shape)}, like the points"
    if not isinstance(directions, Tensor):
        raise TypeError(f"{expected}, got {type(directions).__name__}")
    if not directions.is_floating_point():
        raise TypeError(f"{expected}, got the dtype {directions.dtype}")
    if directions.shape != points.shape:
        raise ValueError(f"{expected}, got the shape {list(directions.shape)}")
    directions = directions.detach().to(points)
    if not directions.isfinite().all():
        row, i = (~directions.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"direction must return finite numbers, got {directions[row, i]} for variable {i} of "
            f"point {row}, whose Jacobian is finite; zeros ask for the steepest direction"
        )
    return directions
