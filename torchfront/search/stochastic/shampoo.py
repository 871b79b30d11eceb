"""The stochastic scouts' optimizer: Shampoo on matrices and Adam on the rest, with averaging.

Shampoo (Gupta, Koren and Singer, 2018) evens out a matrix's gradient over the directions of its
rows and of its columns. Here each row's step is then scaled to a share of that row's scale, so that
neither the objectives' units nor a layer's gain matter. A vector's rows are its entries.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.box import Box
from ...base.precision import where_float64
from ...models.function import Function
from .origin import Origin

# These forget within a short scout.
_MOMENTUM, _SQUARES_MEMORY, _FACTORS_MEMORY = 0.9, 0.98, 0.95
# Adam's steps are mostly well below its learning rate.
_ADAM_FACTOR = 2.0
# A row of a matrix steps in proportion to its longest step, which fades by this factor: more
# slowly than the momentum, or the row would never come to rest.
_LONGEST_MEMORY = 0.93
# Full steps from the first gradient alone would undo a trained member.
_WARM_UP = 5
# Iterate t has a weight in the mean that grows like t to this power.
_RECENCY = 5
# A wider side keeps only its factor's diagonal, since the rest would cost more than the model.
_WIDEST_FACTOR = 256
# Of the mean eigenvalue, so that directions without gradient are not blown up.
_DAMPING = 4e-3
_POWER = 1 / 4  # Shampoo's own.
# The steps at which the factors take in a gradient, and at which their roots are taken anew.
_UPDATE_PERIOD = 4
_FIRST_REFRESHES, _REFRESH_PERIOD = (1, 8), 60
# Above this share of the gradients' square in their mean, a row runs straight downhill.
_STRAIGHT = 0.7
# Its steps then double at this period, up to a limit that keeps them finite.
_BOOST_PERIOD, _MOST_BOOST = 5, 1e6
# Noise alone takes a row up to this many scales from the origin. Beyond, its steps grow with it.
_OUTGROWN = 6.0
# More would leave nothing of what was learnt a few steps ago.
_LONGEST_STEP, _MOST_DECAY = 0.4, 0.25
# A row decays towards the origin, and so keeps what it knew, until training has moved it by this
# share of its length. It then holds little of the origin, and decays towards 0.
_REWRITTEN = 0.7


class Rates(NamedTuple):
    step: float
    """The root mean square of a row's longest steps, as a share of its scale."""
    decay: float
    """The share by which one step pulls the matrices back; see ``_REWRITTEN``."""

    def scaled(self, step: float = 1.0, decay: float = 1.0) -> "Rates":
        """As in AdamW, a smaller step decays less too."""
        step = min(step, _LONGEST_STEP / self.step)
        return Rates(self.step * step, min(self.decay * step * decay, _MOST_DECAY))


class Shampoo:
    """It works on each weight's distance from the origin, in units of that weight's scale."""

    def __init__(
        self, start: Tensor, origin: Origin, function: Function, box: Box, rates: Rates
    ) -> None:
        self.point, self.mean = start.clone(), start.clone()
        self._origin, self._box, self._rates, self._count = origin, box, rates, 0
        work = start.new_zeros(7, len(start))
        self._gradient, self._momentum, self._square, self._direction = work[:4]
        self._sizes, self._decays, self._anchor = work[4:]
        self._rows, self._matrices = [], []
        for views in zip(*map(function.split, (self.point, *origin, *work)), strict=True):
            if views[0].numel() == 0:
                continue
            weights, first, scales, gradient, momentum, square, *rest = map(_by_rows, views)
            direction, sizes, decays, anchor = rest
            self._rows.append(_StepSizes(weights, Origin(first, scales), momentum, square, sizes))
            if views[0].ndim > 1:
                self._matrices.append(_Matrix(gradient, direction))
                decays.fill_(rates.decay)
                anchor.copy_(first * (_lengths(weights - first) < _REWRITTEN * _lengths(first)))
        self._tiny = torch.finfo(start.dtype).tiny ** 0.5

    def step(self, gradient: Tensor) -> None:
        """Move against a finite ``gradient [n]``."""
        self._count = t = self._count + 1
        gradient = torch.mul(gradient, self._origin.scales, out=self._gradient)
        if not self._box.is_open:
            gradient *= self.point != torch.where(gradient > 0, self._box.lower, self._box.upper)
        rate = (1 - _SQUARES_MEMORY) / (1 - _SQUARES_MEMORY**t)
        self._square.mul_(1 - rate).addcmul_(gradient, gradient, value=rate)
        self._momentum.lerp_(gradient, (1 - _MOMENTUM) / (1 - _MOMENTUM**t))
        for rows in self._rows if t == 1 or t % _BOOST_PERIOD == 0 else ():
            rows.adapt(boosts=t >= 3 * _BOOST_PERIOD)

        move = torch.lerp(gradient, self._momentum, _MOMENTUM, out=self._direction)  # Nesterov's.
        steps = [matrix.step(t) for matrix in self._matrices]
        move.div_(self._square.sqrt().add_(self._tiny)).mul_(_ADAM_FACTOR)
        for matrix, step in zip(self._matrices, steps, strict=True):
            matrix.normalise(step, self._tiny)
        move.mul_(self._sizes)
        if self._rates.decay:
            move.addcmul_(self.point - self._anchor, self._decays, value=1 / self._rates.step)
        # An entry that has had no gradient, as under a pruning mask, must stay where it is.
        size = min(1, t / _WARM_UP) * self._rates.step
        self.point.addcmul_(move, self._square.sign(), value=-size)
        if not self._box.is_open:
            self.point.clamp_(self._box.lower, self._box.upper)
        self.mean.lerp_(self.point, (_RECENCY + 1) / (_RECENCY + t))


def _by_rows(tensor: Tensor) -> Tensor:
    """Return a view with all axes but the first taken as columns."""
    return tensor.view(len(tensor) if tensor.ndim else 1, -1)


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)


class _StepSizes:
    """Views of one tensor, whose rows outgrow their scales if they have far to go."""

    def __init__(
        self, weights: Tensor, origin: Origin, momentum: Tensor, square: Tensor, sizes: Tensor
    ) -> None:
        self._weights, self._origin, self._sizes = weights, origin, sizes
        self._momentum, self._square, self._earlier = momentum, square, momentum
        self._boost = weights.new_ones(len(weights), 1)

    def adapt(self, boosts: bool) -> None:
        """Lengthen a row's steps while they all point one way, as they do far from a minimum."""
        if boosts:
            # After an overshoot the gradients agree too, but not with the earlier ones.
            onward = (self._momentum * self._earlier).sum(1, keepdim=True) > 0
            steady = _lengths(self._momentum) ** 2 > _STRAIGHT * self._square.sum(1, keepdim=True)
            self._boost.mul_(torch.where(onward & steady, 2, 0.5)).clamp_(1, _MOST_BOOST)
        self._earlier = self._momentum.clone()
        first, scales = self._origin
        way = _lengths((self._weights - first).div_(scales)) / scales.shape[1] ** 0.5
        torch.mul(scales, torch.maximum(way / _OUTGROWN, self._boost), out=self._sizes)


class _Matrix:
    """Views of one weight tensor's gradient and direction."""

    def __init__(self, gradient: Tensor, direction: Tensor) -> None:
        self._direction, self._longest = direction, direction.new_zeros(len(direction), 1)
        self._rows, self._columns = _Factor(gradient), _Factor(gradient.T)

    def step(self, t: int) -> Tensor:
        refresh = t in _FIRST_REFRESHES or t % _REFRESH_PERIOD == 0
        for factor in (self._rows, self._columns):
            if refresh or t % _UPDATE_PERIOD == 0 or t < _FIRST_REFRESHES[-1]:
                factor.update()
            if refresh:
                factor.refresh()
        return self._rows.times(self._columns.times(self._direction.T).T)

    def normalise(self, step: Tensor, tiny: float) -> None:
        """Set the direction to ``step``, each row over the longest that it has been lately.

        A row that seldom has a gradient, as in an embedding, then comes to rest in between.
        """
        torch.maximum(self._longest.mul_(_LONGEST_MEMORY), _lengths(step), out=self._longest)
        torch.mul(step, step.shape[1] ** 0.5 / (self._longest + tiny), out=self._direction)


class _Factor:
    """A running mean of G Gᵀ, and its damped inverse fourth root."""

    def __init__(self, gradient: Tensor) -> None:
        self._gradient, size = gradient, len(gradient)
        self._full = 1 < size <= _WIDEST_FACTOR
        self._mean = gradient.new_zeros(size, size if self._full else 1)
        self._root = self._mean

    def update(self) -> None:
        gradient = self._gradient
        if self._full:
            self._mean.addmm_(gradient, gradient.T, beta=_FACTORS_MEMORY)
        else:
            self._mean.mul_(_FACTORS_MEMORY).add_(gradient.square().sum(1, keepdim=True))

    def refresh(self) -> None:
        diagonal = self._mean.diagonal() if self._full else self._mean
        scaled = (self._mean / diagonal.mean()).nan_to_num_(0, 0, 0)
        if not self._full:
            self._root = (scaled + _DAMPING) ** -_POWER
            return
        scaled.diagonal().add_(_DAMPING)
        try:
            values, vectors = torch.linalg.eigh(where_float64(scaled))  # MPS may lack it too.
        except torch.linalg.LinAlgError:  # Many equal eigenvalues can defeat it in float32.
            self._root = scaled.diagonal().pow(-_POWER).diag()
        else:
            root = (vectors * values.clamp(min=_DAMPING) ** -_POWER) @ vectors.T
            self._root = root.to(scaled.device)

    def times(self, matrix: Tensor) -> Tensor:
        return self._root @ matrix if self._full else self._root * matrix
