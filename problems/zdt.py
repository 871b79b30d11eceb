"""Problems 1 and 3 of Zitzler, Deb and Thiele (2000)."""

from math import pi

import torch
from torch import Tensor
from torch.nn.functional import linear

from .base import Problem, unit_grid


class _ZDT(Problem):
    """``f1 = x1`` and a function of ``f1`` and ``g = 1 + 9 mean(x2, ..., xn)`` on ``[0, 1]^n``."""

    min_n = 2

    _weights: Tensor
    _offset: Tensor

    def __init__(self, n: int = 30) -> None:
        super().__init__(n, 0.0, 1.0)
        weights = torch.zeros(2, self.n, dtype=torch.float64)
        weights[0, 0] = 1
        weights[1, 1:] = 9 / (self.n - 1)
        self._register(_weights=weights, _offset=[0, 1])

    @property
    def x0(self) -> Tensor:
        return self._lower.new_full((1, self.n), 0.5)

    def _values(self, x: Tensor) -> Tensor:
        f1, g = linear(x, self._weights, self._offset).unbind(-1)
        return torch.stack([f1, self._second(f1, g)], -1)

    def _second(self, f1: Tensor, g: Tensor) -> Tensor:
        return g - (f1 * g).sqrt()

    def _front(self) -> Tensor:
        f1 = unit_grid(20_000)
        f2 = self._second(f1, torch.ones_like(f1))
        return torch.stack([f1, f2], -1)[f2 == f2.cummin(0).values]


class ZDT_1(_ZDT):
    """A convex front: ``f2 = g - sqrt(f1 g)``."""


class ZDT_3(_ZDT):
    """A front in five pieces: ``f2 = g - sqrt(f1 g) - f1 sin(10 pi f1)``."""

    def _second(self, f1: Tensor, g: Tensor) -> Tensor:
        return super()._second(f1, g) - f1 * torch.sin(10 * pi * f1)
