"""What every benchmark problem offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import ClassVar

import torch
from torch import Tensor, nn


class Problem(nn.Module, ABC):
    """A box-constrained problem in ``n`` variables and ``m`` objectives, in float64.

    Calling it maps points ``[..., n]`` to values ``[..., m]``.
    """

    m: ClassVar[int] = 2
    min_n: ClassVar[int] = 1

    n: int
    _lower: Tensor
    _upper: Tensor

    def __init__(self, n: int, lower: float, upper: float) -> None:
        super().__init__()
        expected = f"n must be an integer of at least {self.min_n} for {self.name}, got {n!r}"
        if isinstance(n, bool) or not isinstance(n, Integral):
            raise TypeError(expected)
        if n < self.min_n:
            raise ValueError(expected)
        self.n = int(n)
        self._register(_lower=[lower] * self.n, _upper=[upper] * self.n)

    @property
    def name(self) -> str:
        """The name that ``problems.get`` takes."""
        return type(self).__name__

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper corner of the box, each ``[n]``."""
        return self._lower.clone(), self._upper.clone()

    @property
    @abstractmethod
    def x0(self) -> Tensor:
        """The paper's start points, ``[N, n]``."""

    def forward(self, x: Tensor) -> Tensor:
        """Return the values ``[..., m]`` at the points ``x`` ``[..., n]``."""
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a tensor, got {type(x).__name__}")
        if x.shape[-1:] != (self.n,):
            raise ValueError(f"x must have shape [..., {self.n}], got {list(x.shape)}")
        dtype = self._lower.dtype
        return self._values(x if x.dtype == dtype else x.to(dtype))

    def pareto_front(self) -> Tensor:
        """Return a dense sample ``[K, m]`` of the true front, no row dominating another."""
        return self._front().to(self._lower)

    def extra_repr(self) -> str:
        return f"n={self.n}"

    @abstractmethod
    def _values(self, x: Tensor) -> Tensor:
        """The objectives. On small batches each torch call costs the same, so use few."""

    @abstractmethod
    def _front(self) -> Tensor:
        """The true front, in float64 on the CPU."""

    def _register(self, **constants: Tensor | Sequence[float]) -> None:
        """Keep constants as buffers: they follow ``.to()`` but stay out of the state dict."""
        for name, value in constants.items():
            buffer = torch.as_tensor(value, dtype=torch.float64)
            self.register_buffer(name, buffer, persistent=False)


def unit_grid(intervals: int = 10_000) -> Tensor:
    """Return ``intervals + 1`` evenly spaced numbers from 0 to 1."""
    return torch.arange(intervals + 1, dtype=torch.float64) / intervals
