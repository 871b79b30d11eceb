"""The objectives as a smooth function of a few coordinates, along the principal axes of members.

Members that descend from one run have good weights between and around them. There, in eval mode and
on a fixed draw, a model is what the paper asks for: deterministic, differentiable and in a box.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, from_host, to_host
from ..base.box import Box
from ..loading.batch import Batch
from ..models.loop import Loop, with_values
from ..sets.member import Buffers, Member
from .backend_choice import Choice
from .problem import CountedProblem

DIMENSIONS = 8
# The members lie within 1 of their mean on every axis, and steps may go this far.
_REACH = 1.5
# A direction whose square is below this share of the longest one's is mostly rounding.
_NEGLIGIBLE = 1e-6


class NoBackwardError(Exception):
    """Autograd cannot follow the objectives in eval mode, which training does not need."""


class Subspace:
    """``Measures`` whose points are coordinates ``[N, DIMENSIONS]``."""

    chunk = 1

    def __init__(self, problem: CountedProblem, members: list[Member], units: Floats) -> None:
        """Take the principal axes of at most ``DIMENSIONS + 1`` members.

        The objectives are given in these ``units``.
        """
        self._function, self._refit, self._bounds = problem.function, problem.refit, problem.box
        # A compiled model would be traced anew for this mode and these rows.
        self._loop = Loop(problem.function, compiled=False)
        self._in_weights = problem
        first, self._buffers = members[0]
        # A mean of differences keeps the bits of weights that all members share.
        offsets = torch.stack([member.point - first for member in members])
        self._mean = first + (middle := offsets.mean(0))
        offsets -= middle
        squares, places = np.linalg.eigh(to_host(offsets @ offsets.T))
        places = places[:, squares > _NEGLIGIBLE * squares.max()][:, -DIMENSIONS:]
        places = np.pad(places, [(0, 0), (0, DIMENSIONS - places.shape[1])])
        extents = np.abs(places).max(0)
        self._axes = from_host((places * extents).T.copy(), offsets) @ offsets
        size = len(units) + len(self._function.outputs.constraints)
        self._gains = from_host(np.r_[1 / units, np.ones(size - len(units))], offsets)
        self._shifts, self._slopes = offsets.new_zeros(size), offsets.new_zeros(size, DIMENSIONS)
        self.points = from_host(places / np.where(extents > 0, extents, 1), offsets)
        """The members' coordinates."""

    def as_problem(self) -> CountedProblem:
        """Return the same problem in these coordinates, with its own count of evaluations.

        It refers to this object, so as an attribute it would make a reference cycle. The axes,
        each as large as the weights, would then stay in memory until a garbage collection.
        """
        box = Box.parse((-_REACH, _REACH), self.points[0])
        return self._in_weights.alone(box=box, choice=Choice(self))

    def correct(self, points: Tensor, errors: Floats) -> None:
        """Add to the constraints the flattest plane that has the ``errors [N, c]`` at ``points``.

        Members are scored on other rows than the sample's, and a band may be narrower than the
        difference between the two.
        """
        places, elements = to_host(points), slice(len(self._gains) - errors.shape[1], None)
        slopes = (np.linalg.pinv(places - places.mean(0), 1e-6) @ (errors - errors.mean(0))).T
        self._slopes[elements] = from_host(slopes, points)
        self._shifts[elements] = from_host(errors.mean(0) - slopes @ places.mean(0), points)

    def member(self, point: Tensor, buffers: Buffers) -> Member:
        return Member(self._bounds.clamp(self._mean + point @ self._axes), buffers)

    def values(self, points: Tensor, batch: Batch) -> Tensor:
        values = self._loop.values(self._bounds.clamp(self._enter(points, batch)), batch)
        return values.to(points.dtype) * self._gains + self._shifts + points @ self._slopes.T

    def linearised(self, points: Tensor, batch: Batch) -> Tensor:
        return with_values(self.values(points, batch), self.jacobians(points, batch))

    def jacobians(self, points: Tensor, batch: Batch) -> Tensor:
        free, columns = self._enter(points, batch), self._function.columns
        weights, rows = self._bounds.clamp(free), slice(None) if columns is None else list(columns)
        try:
            slopes = self._loop.jacobians(weights, batch).nan_to_num_(0, 0, 0)
        except RuntimeError as error:
            if "not implemented" in str(error) or "inplace operation" in str(error):
                raise NoBackwardError(error) from error
            raise
        slopes = slopes.mul_((weights == free)[:, None]) @ self._axes.T
        return slopes * self._gains[rows, None] + self._slopes[rows]

    def _enter(self, points: Tensor, batch: Batch) -> Tensor:
        """Prepare the model for one call, and return the weights at ``points``."""
        self._function.bind_buffers(self._buffers)
        self._refit.use_statistics_of(batch)
        return self._mean + points @ self._axes
