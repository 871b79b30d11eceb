"""Putting a network's start into the units of its data, as standardising the data would.

An initialiser assumes inputs and targets near 1. On raw units it can miss by orders of magnitude,
and gradient steps would kill most of a network's units on their way back. Each move here is kept
only if it lowers objectives by a large factor, so a start that fits is left as it is.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..base.arrays import Floats, Mask, to_host
from ..base.attempts import attempt_or
from ..evaluation.problem import CountedProblem
from ..sets.member import Buffers, Member

# A single shrinking is taken if it divides the objectives that it affects by the first factor. The
# whole series, and likewise a shift of a bias, is kept if it divides some objective by the second.
_MOVE_GAIN, _WHOLE_GAIN = 2, 10
_SHRINK, _MOST_MOVES = 1 / 3, 60
# A weight matrix's column has an outsized input if its gradient is this many times the median's.
_OUTLIER = 5
# If no tensor's weights account for this share of a loss, to first order, the loss probably comes
# from an offset in the targets.
_INSENSITIVE = 0.25
# Halfway to such an offset, a squared error is a quarter of what it was. This is the tolerance.
_PARABOLIC = 0.15
# A layer's scale is too small if its best gradient step is this many scales long, and lowers an
# objective by this share.
_FAR, _FAR_GAIN = 8, 0.05
# The lengths at which that step is tried, as shares of the one that would take a square to 0.
_LENGTHS = (1, 1 / 4, 1 / 16, 1 / 64)
# An initialiser gives rows of a length near 1. A head is outsized if its rows are this long.
_OUTSIZED = 20


class Linearisation(NamedTuple):
    point: Tensor
    factors: Tensor
    """By which each weight has been shrunk."""
    values: Floats
    jacobian: Tensor


class Calibration:
    """It measures on one batch: slopes as in training, and values as members are scored."""

    def __init__(self, problem: CountedProblem, buffers: Buffers) -> None:
        function, self._batch = problem.function, problem.data.first_of_training()
        self._problem, self._buffers, self._columns = problem, buffers, function.outputs.objectives
        self._split, self._seeds = function.split, itertools.count(1)
        shapes = function.layout.shapes if function.layout else []
        self._layers = [
            [i, i + 1] if shapes[i + 1 : i + 2] == [shape[:1]] else [i]
            for i, shape in enumerate(shapes)
            if len(shape) > 1
        ]
        """The places of each matrix among the tensors, and of its bias."""

    def at(self, point: Tensor, factors: Tensor) -> Linearisation:
        how = {"noise": next(self._seeds), "training": True, "columns": self._columns}
        jacobian = self._problem.jacobian_on([self._batch], Member(point, self._buffers), **how)
        return Linearisation(point, factors, self._values(point), jacobian)

    def shrunk(self, first: Linearisation) -> Linearisation:
        """Shrink the weights on inputs that are too large, and of outputs that are."""
        current = first
        for _ in range(_MOST_MOVES):
            trials = (self._large_inputs(current), *self._large_outputs(current))
            if (factors := next((x for x in trials if self._pays(current, x)), None)) is None:
                break
            current = self.at(current.point * factors, current.factors * factors)
        return current if _fell(first.values, current.values, _WHOLE_GAIN).any() else first

    def shifted(self, current: Linearisation) -> Linearisation:
        """Move the last bias that an objective depends on to its targets' offset, if any."""
        point, values = current.point, current.values
        for j, (value, slopes) in enumerate(zip(current.values, current.jacobian, strict=True)):
            effects = torch.stack([part.sum() for part in self._split(slopes * current.point)])
            vectors = [i for i, x in enumerate(self._split(slopes)) if x.ndim < 2 and x.any()]
            if vectors and float(effects.abs().max()) < _INSENSITIVE * value:
                step = self._to_zero(value, slopes, vectors[-1:])
                found = self._trial(current, point + step)
                if not _fell(values, found, _WHOLE_GAIN)[j]:
                    continue
                # A loss that ignores an offset, as a ranking loss does, may fall by rounding alone.
                # And a positive output, such as a width, falls on and on, with no offset to find.
                halfway, beyond = (self._trial(current, point + x * step)[j] for x in (1 / 2, 2))
                if abs(halfway / values[j] - 1 / 4) < _PARABOLIC and not beyond < found[j]:
                    point, values = point + step, found
        return current if point is current.point else self.at(point, current.factors)

    def heads(self, current: Linearisation) -> list[list[int]]:
        """Return the last layer that each objective depends on, if it has a bias."""
        last = []
        for pieces in map(self._split, current.jacobian):
            last += [layer for layer in self._layers if pieces[layer[0]].any()][-1:]
        return [layer for layer in self._layers if layer in last and len(layer) == 2]

    def with_small_heads(self, current: Linearisation) -> Linearisation | None:
        """Bring the heads to an initialiser's size, if any is far larger."""
        factors = torch.ones_like(current.point)
        for layer in self.heads(current):
            matrix = self._split(current.point)[layer[0]]
            if (length := float(vector_norm(matrix)) / len(matrix) ** 0.5) > _OUTSIZED:
                for i in layer:
                    self._split(factors)[i].fill_(1 / length)
        if not (factors < 1).any():
            return None
        return self.at(current.point * factors, torch.ones_like(factors))

    def enlarged(self, current: Linearisation, scales: Tensor) -> Tensor:
        """Return larger ``scales`` where an objective needs its last or first layer far larger."""
        factors = torch.ones_like(scales)
        for j, (value, slopes) in enumerate(zip(current.values, current.jacobian, strict=True)):
            pieces = self._split(slopes)
            layers = [layer for layer in self._layers if pieces[layer[0]].any()]
            for layer in layers[-1:] + layers[:1][: len(layers) - 1] if value > 0 else ():
                step = self._to_zero(value, slopes, layer[:1])
                size = float(vector_norm(step) / vector_norm(scales * (step != 0)))
                if not size > _FAR:
                    continue
                found = [
                    self._trial(current, current.point + length * step)[j] for length in _LENGTHS
                ]
                best = int(np.fmin(found, np.inf).argmin())
                factor = _LENGTHS[best] * size
                if factor > _FAR and found[best] < (1 - _FAR_GAIN) * value:
                    # Large inputs to a first layer do not call for a large bias.
                    rows = self._rows(slopes, layer if layer is layers[-1] else layer[:1], factor)
                    factors = factors.maximum(rows)
                    break
        return scales * factors

    def _values(self, point: Tensor) -> Floats:
        member = Member(point, self._buffers)
        return self._problem.values_on(self._batch, member, columns=self._columns)

    def _trial(self, current: Linearisation, point: Tensor) -> Floats:
        # The objectives need not be defined that far from the start.
        return attempt_or(lambda: self._values(point), lambda: np.full_like(current.values, np.nan))

    def _pays(self, current: Linearisation, factors: Tensor) -> bool:
        """A penalty falls with any shrinking, so every objective that it affects must fall."""
        affected = to_host((current.jacobian * (factors - 1)).abs().sum(1)) > 0
        if not affected.any():
            return False
        fell = _fell(current.values, self._trial(current, current.point * factors), _MOVE_GAIN)
        return bool(fell[affected].all())

    def _large_inputs(self, current: Linearisation) -> Tensor:
        """A column's gradient has the size of its input. Bring outliers down to the median."""
        factors, slopes = torch.ones_like(current.point), current.jacobian * current.factors
        squares = (slopes / vector_norm(slopes, dim=1, keepdim=True)).nan_to_num(0).square().sum(0)
        for factor, square in zip(self._split(factors), self._split(squares), strict=True):
            if square.ndim > 1 and square.any():
                sizes = square.sum(0).sqrt()
                usual = sizes[sizes > 0].median()
                factor.copy_(torch.where(sizes > _OUTLIER * usual, usual / sizes, 1))
        return factors

    def _large_outputs(self, current: Linearisation) -> Iterator[Tensor]:
        """For each objective, shrink its rows of the last layer that it grows in proportion to."""
        for value, slopes in zip(current.values, current.jacobian, strict=True):
            effects = self._split(slopes * current.point)
            for layer in reversed(self._layers):
                if sum(float(effects[i].sum()) for i in layer) > abs(value) / 2:
                    yield self._rows(slopes, layer, _SHRINK)
                    break

    def _rows(self, slopes: Tensor, layer: list[int], factor: float) -> Tensor:
        """Return ones ``[n]``, but ``factor`` on those rows of a layer that have a slope."""
        factors = torch.ones_like(slopes)
        rows, pieces = self._split(slopes)[layer[0]].flatten(1).any(1), self._split(factors)
        for i in layer:
            pieces[i][rows] = factor
        return factors

    def _to_zero(self, value: float, slopes: Tensor, tensors: list[int]) -> Tensor:
        """Return the step of some tensors that would take a square of this value and slope to 0."""
        step = torch.zeros_like(slopes)
        for i in tensors:
            self._split(step)[i].copy_(self._split(slopes)[i])
        norm = vector_norm(step)
        return step / norm * (-2 * float(value) / norm)


def _fell(before: Floats, after: Floats, factor: float) -> Mask:
    return (after >= 0) & (factor * after < before)
