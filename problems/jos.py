"""The first problem of Jin, Olhofer and Sendhoff (2001)."""

import torch
from torch import Tensor

from .base import Problem, unit_grid


class JOS_1(Problem):
    """``mean(x^2)`` and ``mean((x - 2)^2)`` on ``[0, 100]^n``."""

    _centres: Tensor

    def __init__(self, n: int = 30) -> None:
        super().__init__(n, 0.0, 100.0)
        self._register(_centres=torch.tensor([[0.0], [2.0]]))

    @property
    def x0(self) -> Tensor:
        return self._lower.new_full((1, self.n), 50.0)

    def _values(self, x: Tensor) -> Tensor:
        return (x.unsqueeze(-2) - self._centres).square().mean(-1)

    def _front(self) -> Tensor:
        x = 2 * unit_grid()
        return torch.stack([x**2, (x - 2) ** 2], -1)
