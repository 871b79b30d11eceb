"""UF1 to UF10 of the CEC 2009 competition (Zhang et al., 2008).

The first ``m - 1`` variables are a position along the front. Every other variable has a residual
``y_j``, zero on the Pareto set, which penalises objective ``k`` if ``j = k (mod m)``. Residuals
are computed for all ``n`` variables and the position's get weight zero: that is cheaper than
slicing, above all in the backward pass.
"""

from math import pi

import torch
from torch import Tensor
from torch.nn.functional import linear

from .base import Problem, unit_grid

_START_MARGIN = 1e-3


class _CEC09(Problem):
    """The box, the start points and the index sets."""

    _box = (-1.0, 1.0)
    _origin: tuple[float, ...]  # The constant term of each objective.

    _phase: Tensor
    _weights: Tensor
    _offset: Tensor

    def __init__(self, n: int = 30) -> None:
        super().__init__(n, *self._box)
        self._lower[: self.m - 1] = 0
        self._upper[: self.m - 1] = 1
        j = torch.arange(1, self.n + 1, dtype=torch.float64)
        members = ((j >= self.m) & ((j - 1) % self.m == torch.arange(self.m)[:, None])).double()
        weights = 2 * members / members.sum(-1, keepdim=True)
        self._register(_phase=j * pi / self.n, _weights=weights, _offset=self._origin)
        self._prepare(j)

    @property
    def x0(self) -> Tensor:
        along = unit_grid(self.n - 1).to(self._lower)[:, None]
        return torch.lerp(self._lower + _START_MARGIN, self._upper - _START_MARGIN, along)

    def _prepare(self, j: Tensor) -> None:
        """Register further constants, given the variables' numbers ``j = 1, ..., n``."""

    def _penalty(self, terms: Tensor) -> Tensor:
        """Return twice the mean of ``terms`` over each index set, plus the constant terms."""
        return linear(terms, self._weights, self._offset)


class _Curve(_CEC09):
    """Two objectives, ``(x1^a, 1 - x1^b)`` on the Pareto set."""

    min_n = 3
    _origin = (0.0, 1.0)
    _exponents = (1.0, 0.5)

    _powers: Tensor
    _signs: Tensor

    def _prepare(self, j: Tensor) -> None:
        self._register(_powers=self._exponents, _signs=[1, -1])

    def _values(self, x: Tensor) -> Tensor:
        x1 = x[..., :1]
        return torch.addcmul(self._excess(x, x1), x1**self._powers, self._signs)

    def _excess(self, x: Tensor, x1: Tensor) -> Tensor:
        """Return all of the objectives but the powers of ``x1``."""
        return self._penalty(self._residuals(x, x1).square())

    def _residuals(self, x: Tensor, x1: Tensor) -> Tensor:
        return x - torch.add(self._phase, x1, alpha=6 * pi).sin()

    def _front(self) -> Tensor:
        a, b = self._exponents
        f1 = self._first_on_front()
        return torch.stack([f1, 1 - f1 ** (b / a)], -1)

    def _first_on_front(self) -> Tensor:
        return unit_grid()


class _Griewank(_Curve):
    """The penalty ``2 (4 sum(y^2) - 2 prod(cos(20 pi y / sqrt(j))) + 2) / |J|``."""

    _frequencies: Tensor
    _depths: Tensor

    def _prepare(self, j: Tensor) -> None:
        super()._prepare(j)
        # Outside its index set a variable has frequency zero, and so the factor one.
        frequencies = (self._weights > 0) * (20 * pi / j.sqrt())
        self._register(_frequencies=frequencies, _depths=2 * self._weights.amax(-1))
        self._weights *= 4

    def _excess(self, x: Tensor, x1: Tensor) -> Tensor:
        y = self._residuals(x, x1)
        product = (y.unsqueeze(-2) * self._frequencies).cos().prod(-1)
        return torch.addcmul(self._penalty(y.square()), 1 - product, self._depths)


class CEC09_1(_Curve):
    """UF1: the convex front ``f2 = 1 - sqrt(f1)`` over a sinusoidal Pareto set."""


class CEC09_2(_Curve):
    """UF2: the front of UF1 over a Pareto set of varying amplitude."""

    _ripple_phase: Tensor

    def _prepare(self, j: Tensor) -> None:
        super()._prepare(j)
        self._register(_ripple_phase=4 * self._phase)
        self._phase[::2] += pi / 2  # Odd variables follow a cosine.

    def _residuals(self, x: Tensor, x1: Tensor) -> Tensor:
        ripple = torch.add(self._ripple_phase, x1, alpha=24 * pi).cos()
        wave = torch.add(self._phase, x1, alpha=6 * pi).sin()
        return torch.addcmul(x, x1 * (x1 * ripple + 2), wave, value=-0.3)


class CEC09_3(_Griewank):
    """UF3: the front of UF1, with many local fronts."""

    _box = (0.0, 1.0)

    _set_powers: Tensor

    def _prepare(self, j: Tensor) -> None:
        super()._prepare(j)
        powers = 0.5 + 1.5 * (j - 2) / (self.n - 2)
        powers[0] = 1  # Unused, but a negative power would turn x1 = 0 into NaN.
        self._register(_set_powers=powers)

    def _residuals(self, x: Tensor, x1: Tensor) -> Tensor:
        return x - x1**self._set_powers


class CEC09_4(_Curve):
    """UF4: the concave front ``f2 = 1 - f1^2``, with a penalty that fades far from it."""

    _box = (-2.0, 2.0)
    _exponents = (1.0, 2.0)

    def _excess(self, x: Tensor, x1: Tensor) -> Tensor:
        distance = self._residuals(x, x1).abs()
        return self._penalty(distance * torch.sigmoid(-2 * distance))


class CEC09_5(_Curve):
    """UF5: 21 points on the line ``f2 = 1 - f1``, with many local fronts."""

    _exponents = (1.0, 1.0)

    def _prepare(self, j: Tensor) -> None:
        super()._prepare(j)
        self._weights *= 2

    def _excess(self, x: Tensor, x1: Tensor) -> Tensor:
        penalty = self._penalty(_rastrigin(self._residuals(x, x1), 2 * pi))
        return torch.add(penalty, torch.sin(20 * pi * x1).abs(), alpha=0.15)

    def _first_on_front(self) -> Tensor:
        return unit_grid(20)


class CEC09_6(_Griewank):
    """UF6: a point and two segments of the line ``f2 = 1 - f1``, with many local fronts."""

    _exponents = (1.0, 1.0)

    def _excess(self, x: Tensor, x1: Tensor) -> Tensor:
        return torch.add(super()._excess(x, x1), torch.sin(4 * pi * x1).relu(), alpha=0.7)

    def _first_on_front(self) -> Tensor:
        f1 = unit_grid()
        return f1[(f1 == 0) | ((f1 >= 0.25) & (f1 <= 0.5)) | (f1 >= 0.75)]


class CEC09_7(_Curve):
    """UF7: the line ``f2 = 1 - f1``, most of it reached from a sliver of small ``x1``."""

    _exponents = (0.2, 0.2)


class _Surface(_CEC09):
    """Three objectives."""

    m = 3
    min_n = 5
    _box = (-2.0, 2.0)

    def _residuals(self, x: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        return torch.addcmul(x, x2, torch.add(self._phase, x1, alpha=2 * pi).sin(), value=-2)


class _Sphere(_Surface):
    """The front is the positive octant of the unit sphere."""

    _origin = (0.0, 0.0, 0.0)

    _polar_phase: Tensor
    _azimuth_phase: Tensor
    _azimuth_rate: Tensor

    def _prepare(self, j: Tensor) -> None:
        # Phases turn one sine into (cos, cos, sin) of x1 and another into (cos, sin, 1) of x2.
        self._register(
            _polar_phase=[pi / 2, pi / 2, 0],
            _azimuth_phase=[pi / 2, 0, pi / 2],
            _azimuth_rate=[pi / 2, pi / 2, 0],
        )

    def _values(self, x: Tensor) -> Tensor:
        x1, x2 = x[..., :1], x[..., 1:2]
        polar = torch.add(self._polar_phase, x1, alpha=pi / 2).sin()
        azimuth = torch.addcmul(self._azimuth_phase, x2, self._azimuth_rate).sin()
        penalty = self._penalty(self._terms(self._residuals(x, x1, x2)))
        return torch.addcmul(penalty, polar, azimuth)

    def _terms(self, y: Tensor) -> Tensor:
        return y.square()

    def _front(self) -> Tensor:
        lattice = _simplex_lattice()
        return lattice / lattice.norm(dim=-1, keepdim=True)


class CEC09_8(_Sphere):
    """UF8: an octant of the unit sphere."""


class CEC09_9(_Surface):
    """UF9: two triangles in the plane ``f1 + f2 + f3 = 1``."""

    _origin = (0.0, 0.0, 1.0)

    _intercepts: Tensor
    _slopes: Tensor
    _bump_heights: Tensor

    def _prepare(self, j: Tensor) -> None:
        self._register(_intercepts=[0, 1, -1], _slopes=[1, -1, 0], _bump_heights=[8.8, 8.8, 0])

    def _values(self, x: Tensor) -> Tensor:
        x1, x2 = x[..., :1], x[..., 1:2]
        # 8.8 times this is the report's max(0, 1.1 (1 - 4 (2 x1 - 1)^2)) / 2.
        bump = ((x1 - 0.25) * (0.75 - x1)).relu()
        rates = self._intercepts.addcmul(x1, self._slopes).addcmul(bump, self._bump_heights)
        return torch.addcmul(self._penalty(self._residuals(x, x1, x2).square()), x2, rates)

    def _front(self) -> Tensor:
        lattice = _simplex_lattice()
        f1, f2, _ = lattice.unbind(-1)
        return (lattice / lattice.sum(-1, keepdim=True))[(3 * f1 <= f2) | (f1 >= 3 * f2)]


class CEC09_10(_Sphere):
    """UF10: the front of UF8, with many local fronts."""

    def _prepare(self, j: Tensor) -> None:
        super()._prepare(j)
        self._weights *= 4

    def _terms(self, y: Tensor) -> Tensor:
        return _rastrigin(y, 4 * pi, height=0.5)


def _rastrigin(y: Tensor, frequency: float, height: float = 1.0) -> Tensor:
    """Return ``y^2 + height (1 - cos(2 frequency y)) / 2``, in a form that does not cancel."""
    ripple = torch.sin(frequency * y)
    return torch.addcmul(y.square(), ripple, ripple, value=height)


def _simplex_lattice(total: int = 200) -> Tensor:
    """Return all triples ``[K, 3]`` of whole numbers that add up to ``total``."""
    low, high = torch.triu_indices(total + 1, total + 1)
    return torch.stack([low, high - low, total - high], -1).double()
