"""The stochastic scouts' optimizer: Shampoo on matrices and Adam on the rest, with averaging.

Shampoo (Gupta, Koren and Singer, 2018) evens out a matrix's gradient over the directions of its
rows and of its columns. Here its step is then scaled to a fixed size, so that neither the
objectives' units nor a layer's gain matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.box import Box
from ...base.precision import where_float64
from ...models.function import Function

# These forget within a short scout.
_MOMENTUM, _SQUARES_MEMORY, _FACTORS_MEMORY = 0.9, 0.98, 0.95
# On pure noise, Adam's steps are about a fifth of its learning rate.
_ADAM_FACTOR = 5.0
# Full steps from the first gradient alone would undo a trained member.
_WARM_UP = 5
# Iterate t has a weight in the mean that grows like t to this power.
_RECENCY = 3
# A wider side keeps only its factor's diagonal, since the rest would cost more than the model.
_WIDEST_FACTOR = 256
# Of the mean eigenvalue, so that directions without gradient are not blown up.
_DAMPING = 1e-3
_POWER = 1 / 4  # Shampoo's own.
# The steps at which the factors take in a gradient, and at which their roots are taken anew.
_UPDATE_PERIOD = 2
_FIRST_REFRESHES, _REFRESH_PERIOD = (1, 8), 30
# Above this share of the gradients' square in their mean, the scout runs straight downhill.
_STRAIGHT = 0.7
# Its steps then double at this period, up to a limit that keeps them finite.
_BOOST_PERIOD, _MOST_BOOST = 5, 1e6
# More would leave nothing of what was learnt a few steps ago.
_MOST_DECAY = 0.25


class Rates(NamedTuple):
    step: float
    """The root mean square of one step."""
    decay: float
    """The share by which one step shrinks the matrices."""

    def scaled(self, step: float = 1.0, decay: float = 1.0) -> "Rates":
        """As in AdamW, a smaller step shrinks less too."""
        return Rates(self.step * step, min(self.decay * step * decay, _MOST_DECAY))


class Shampoo:
    def __init__(self, start: Tensor, function: Function, box: Box, rates: Rates) -> None:
        self.point, self.mean = start.clone(), start.clone()
        self._box, self._rates, self._hooked = box, rates, function.has_hooks
        self._momentum, self._square, self._gradient, self._direction = start.new_zeros(
            4, len(start)
        )
        pieces = map(function.split, (self.point, self._gradient, self._direction))
        self._matrices = [
            _Matrix(*views)
            for views in zip(*pieces, strict=True)
            if views[0].ndim > 1 and views[0].numel()
        ]
        self._tiny = torch.finfo(start.dtype).tiny ** 0.5
        self._count, self._boost = 0, 1.0

    def step(self, gradient: Tensor) -> None:
        """Move against a finite ``gradient [n]``."""
        self._count = t = self._count + 1
        self._gradient.copy_(gradient)
        if not self._box.is_open:
            bound = torch.where(gradient > 0, self._box.lower, self._box.upper)
            self._gradient *= self.point != bound
        gradient = self._gradient
        self._momentum.lerp_(gradient, (1 - _MOMENTUM) / (1 - _MOMENTUM**t))
        self._square.lerp_(gradient.square(), (1 - _SQUARES_MEMORY) / (1 - _SQUARES_MEMORY**t))
        ahead = gradient.lerp(self._momentum, _MOMENTUM)  # Nesterov's look ahead.
        root = self._square.sqrt().add_(self._tiny)
        self._adapt_boost()

        self._direction.copy_(ahead)
        steps = [matrix.step(t) for matrix in self._matrices]
        self._direction.div_(root).mul_(_ADAM_FACTOR)
        warmth = min(1, t / _WARM_UP)
        before = self.point.clone() if self._hooked else None
        for matrix, step in zip(self._matrices, steps, strict=True):
            matrix.apply(step, warmth * self._rates.decay)
        if before is not None:  # What a hook freezes must not decay either.
            torch.where(self._square > 0, self.point, before, out=self.point)
        # An entry that has had no gradient, as under a pruning mask, must stay where it is.
        size = warmth * self._boost * self._rates.step
        self.point.addcmul_(self._direction, self._square.sign(), value=-size)
        if not self._box.is_open:
            self.point.clamp_(self._box.lower, self._box.upper)
        self.mean.lerp_(self.point, (_RECENCY + 1) / (_RECENCY + t))

    def _adapt_boost(self) -> None:
        """Lengthen the steps while they all point one way, as they do far from a minimum."""
        if self._count % _BOOST_PERIOD or self._count < 3 * _BOOST_PERIOD:
            return
        straight = self._momentum.square().sum() > _STRAIGHT * self._square.sum()
        self._boost = min(2 * self._boost, _MOST_BOOST) if straight else max(1.0, self._boost / 2)


class _Matrix:
    """Views of one weight tensor, with all axes but the first taken as columns."""

    def __init__(self, weights: Tensor, gradient: Tensor, direction: Tensor) -> None:
        self._weights, self._gradient, self._direction = (
            view.flatten(1) for view in (weights, gradient, direction)
        )
        self._rows, self._columns = _Factor(self._gradient), _Factor(self._gradient.T)

    def step(self, t: int) -> Tensor:
        refresh = t in _FIRST_REFRESHES or t % _REFRESH_PERIOD == 0
        for factor in (self._rows, self._columns):
            if refresh or t % _UPDATE_PERIOD == 0:
                factor.update()
            if refresh:
                factor.refresh()
        return self._columns.times(self._rows.times(self._direction).T).T

    def apply(self, step: Tensor, decay: float) -> None:
        norm = float(torch.linalg.vector_norm(step))
        if not 1e-30 < norm < math.inf:  # As in torch, an unused parameter does not decay.
            self._direction.zero_()
            return
        torch.mul(step, step.numel() ** 0.5 / norm, out=self._direction)
        if decay:
            self._weights.mul_(1 - decay)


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
