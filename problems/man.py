"""The convex but badly scaled problem of Lapucci, Mansueto and Schoen."""

import torch
from torch import Tensor

from .base import Problem, unit_grid

_NEWTON_STEPS = 6  # From the start used below, the error is 1 at most and then squares.
_CHUNK_ELEMENTS = 2**17


class MAN(Problem):
    """``sum((x_i - i)^2) / n^2`` and ``sum(exp(-x_i) + x_i)`` on ``[-1e4, 1e4]^n``."""

    _index: Tensor

    def __init__(self, n: int = 30) -> None:
        super().__init__(n, -1e4, 1e4)
        self._register(_index=torch.arange(1, self.n + 1))

    @property
    def x0(self) -> Tensor:
        return self._lower.new_full((1, self.n), -10.0)

    def _values(self, x: Tensor) -> Tensor:
        return _objectives(x, self._index)

    def _front(self) -> Tensor:
        index = torch.arange(1, self.n + 1, dtype=torch.float64)
        upper = self._upper.to(index)
        # This spacing of the trade-off covers the front about evenly at every n.
        position = unit_grid(2000)[1:-1, None]
        trade_offs = self.n * position / (1 - position)

        def values(points: Tensor) -> Tensor:
            # Both objectives are separable and convex, so clipping solves the boxed problem.
            return _objectives(points.minimum(upper), index)

        chunks = trade_offs.split(max(1, _CHUNK_ELEMENTS // self.n))
        inner = [values(_minimizers(chunk, index)) for chunk in chunks]
        return torch.cat([values(index[None]), *inner, values(0 * index[None])])


def _objectives(x: Tensor, index: Tensor) -> Tensor:
    distance = (x - index).square().sum(-1) / len(index) ** 2
    return torch.stack([distance, (torch.exp(-x) + x).sum(-1)], -1)


def _minimizers(t: Tensor, index: Tensor) -> Tensor:
    """Return the Pareto points ``[K, n]`` for positive trade-offs ``t`` ``[K, 1]``.

    A weighted sum is stationary where ``x - i + t (1 - exp(-x)) = 0``. With ``v = log(t) - x``
    that reads ``exp(v) + v = z``, on which Newton's method descends monotonically from above.
    """
    z = t.log() + t - index
    v = torch.where(z < 1, z, z.clamp(min=1).log())
    for _ in range(_NEWTON_STEPS):
        growth = v.clamp(min=-100).exp()  # exp is slow where it underflows.
        v = v - (growth + v - z) / (growth + 1)
    return t.log() - v
