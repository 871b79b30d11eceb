"""What each scout descends: a smooth maximum of the scaled objectives."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Indices


class Aim(NamedTuple):
    """φ(F) = logsumexp(k u) / k + tilt · u, with u = (F - target) / scale and sharpness k.

    Each field has one row per scout. An objective whose target is infinite enters only through
    the tilt, and a NaN target stands for the values at the scout's start.
    """

    target: Floats
    sharpness: Floats
    inverse_scale: Floats
    linear: Floats
    """tilt / scale."""

    @classmethod
    def of(
        cls, target: Floats, scale: Floats, sharpness: Floats | float, tilt: Floats | float
    ) -> "Aim":
        inverse = np.ones_like(target) / scale
        return cls(target, sharpness * np.ones((len(target), 1)), inverse, tilt * inverse)

    @classmethod
    def weighted(cls, weights: Floats) -> "Aim":
        """Aim at a plain weighted sum. The smooth maximum is then a negligible constant."""
        zeros = np.zeros_like(weights)
        return cls(zeros, np.full((len(weights), 1), 1e300), zeros, weights)

    @classmethod
    def join(cls, aims: list["Aim"]) -> "Aim":
        return cls(*(np.concatenate(column) for column in zip(*aims, strict=True)))

    def rows(self, rows: slice | Indices) -> "Aim":
        return Aim(*(column[rows] for column in self))

    def anchored(self, values: Floats) -> "Aim":
        """Fill in the NaN targets."""
        return self._replace(target=np.where(np.isnan(self.target), values, self.target))

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Return φ ``[..., S]`` and its derivatives ``[..., S, m]`` at ``values [..., S, m]``."""
        exponents = (values - self.target) * self.inverse_scale * self.sharpness
        top = np.logaddexp.reduce(exponents, axis=-1, keepdims=True)
        phi = (top / self.sharpness)[..., 0] + np.add.reduce(self.linear * values, axis=-1)
        return phi, np.exp(exponents - top) * self.inverse_scale + self.linear

    def best_of(self, values: Floats) -> Indices:
        """Return, for each scout, the row of ``values [N, m]`` with the least φ."""
        return self(values[:, None])[0].argmin(0)
