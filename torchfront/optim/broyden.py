"""A full, self-scaled estimate of one descent's inverse Hessian."""

import math

import torch
from torch import Tensor

from ..base.arrays import Mask
from ..base.precision import precise


class Broyden:
    """``H = scale (base + leftᵀ right)``, in float64, as its condition can pass 1e10.

    An update adds two rows to ``left`` and ``right``. They join the base only at the end of a run,
    so a round reads the matrix once and never writes it.
    """

    def __init__(self, base: Tensor | None, like: Tensor, rounds: int) -> None:
        """Go on from ``base [n, n]``, or from nothing, for at most ``rounds`` updates."""
        self._base, self._scale, self._rows = base, 0.0 if base is None else 1.0, 0
        self._left, self._right = precise(like).new_empty(2, 2 * rounds, like.shape[-1])
        self._pair: Tensor | None = None
        self._gamma, self._gradient, self._energy = 0.0, self._left[0], math.nan
        """The scale to start again from; the last g that H was applied to, and gᵀHg."""

    def begin(self, gamma: Tensor) -> None:
        """Take the diagonal ``gamma [1, 1, n]`` to stand in for a base that is not there."""
        self._gamma = float(gamma.max())
        self._diagonal = (precise(gamma[0, 0]) / self._gamma).nan_to_num(1)
        self._scale = self._scale or self._gamma

    def forget(self, rows: Mask) -> None:
        self._base, self._scale, self._rows = None, self._gamma, 0

    def push(self, turn: int, step: Tensor, change: Tensor, *unused: Tensor | None) -> None:
        """Note a pair. It is worked in at the next ``apply``, in the same pass over the matrix."""
        self._pair = precise(torch.cat([step[0], change[0]]))

    def apply(self, g: Tensor) -> Tensor:
        gradient = precise(g[0, 0])
        if self._pair is None:
            direction = self._times(gradient[None])[0]
        else:
            (step, change), self._pair = self._pair, None
            direction, moved = self._times(torch.stack([gradient, change]))
            rows, scale = self._rows, self._scale
            self._update(step, change, moved)
            new = slice(rows, self._rows)
            direction = direction / scale + (self._left[new] @ gradient) @ self._right[new]
            direction *= self._scale
        self._gradient, self._energy = gradient, float(gradient @ direction)
        return direction.to(g.dtype).to(g.device)[None, None]

    def tensors(self, turns: int) -> list[Tensor]:
        left, right = self._left[: self._rows], self._right[: self._rows]
        if self._base is not None:
            return [self._base.addmm(left.T, right, beta=self._scale, alpha=self._scale)]
        matrix = left.T @ right
        matrix.diagonal().add_(self._diagonal)
        return [matrix.mul_(self._scale)]

    def _times(self, vectors: Tensor) -> Tensor:
        left, right = self._left[: self._rows], self._right[: self._rows]
        plain = vectors * self._diagonal if self._base is None else vectors @ self._base
        return torch.addmm(plain, vectors @ left.T, right, beta=self._scale, alpha=self._scale)

    def _update(self, step: Tensor, change: Tensor, moved: Tensor) -> None:
        """Make the self-scaled Broyden update of Al-Baali and Khalfan; ``moved`` is Hy."""
        sy, yhy, sg = torch.stack([step @ change, moved @ change, step @ self._gradient]).tolist()
        if not (sy > 0 and 0 < yhy < math.inf and self._energy > 0):
            return
        if self._base is None and self._rows == 0:
            shrink, phi = yhy / sy, 1.0  # The first step's length was only a guess.
            self._gamma = self._scale / shrink
        else:
            # The step is a multiple of Hg, which gives sᵀH⁻¹s without an inverse.
            shrink, phi = _broyden(sg**2 / self._energy / sy, yhy / sy, len(step))
        v, rows = step / sy - moved / yhy, slice(self._rows, self._rows + 2)
        self._left[rows] = torch.stack([step, moved])
        first = (shrink * step + phi * yhy * v) / sy
        self._right[rows] = torch.stack([first, -moved / yhy - phi * v]) / self._scale
        self._scale, self._rows = self._scale / shrink, self._rows + 2


def _broyden(b: float, h: float, n: int) -> tuple[float, float]:
    """Return τ, which H is divided by, and φ, which is 1 in BFGS, from sᵀH⁻¹s and yᵀHy over sᵀy."""
    a, tau = b * h - 1, 1 / max(b, 1)
    if not (1e-8 < a < 1e8 and n > 1):
        return tau, 1.0
    least = min(1, h * (1 - math.sqrt(a / (1 + a))))
    theta = max((least - 1) / a, min(1 / least, (1 - b) / b))
    sigma = 1 + theta * a
    root = sigma ** (1 / (1 - n))
    return min(tau * root, sigma) if theta <= 0 else tau * min(root, 1 / theta), (1 - theta) / sigma
