"""One objective made of many: the augmented smooth Tchebycheff scalarization."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Indices


class Scalarization(NamedTuple):
    """``φ(F) = logsumexp(k u) / k + ρ · u``, with ``u = (F - target) / scale`` (Lin et al., 2024).

    k is the inverse smoothing, and ρ the augmentation weight. Each field has one row for each of S
    subproblems. An objective whose target is infinite enters only through ρ, and a NaN target
    stands for the values at which the subproblem's descent starts.
    """

    target: Floats
    inverse_smoothing: Floats
    inverse_scale: Floats
    linear: Floats
    """ρ / scale."""

    @classmethod
    def tchebycheff(
        cls,
        target: Floats,
        scale: Floats,
        inverse_smoothing: Floats | float = 1.0,
        augmentation: Floats | float = 0.0,
    ) -> "Scalarization":
        inverse, column = np.ones_like(target) / scale, np.ones((len(target), 1))
        return cls(target, inverse_smoothing * column, inverse, augmentation * inverse)

    @classmethod
    def each_alone(cls, scale: Floats) -> "Scalarization":
        """Return m subproblems, of which the j-th is objective j in its ``scale``."""
        return cls.tchebycheff(np.where(np.eye(len(scale), dtype=bool), 0.0, np.inf), scale)

    @classmethod
    def weighted_sum(cls, weights: Floats) -> "Scalarization":
        """The smooth maximum is then a negligible constant."""
        zeros = np.zeros_like(weights)
        return cls(zeros, np.full((len(weights), 1), 1e300), zeros, weights)

    @classmethod
    def join(cls, parts: list["Scalarization"]) -> "Scalarization":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def rows(self, rows: slice | Indices) -> "Scalarization":
        return Scalarization(*(column[rows] for column in self))

    def anchored(self, values: Floats) -> "Scalarization":
        """Fill in the NaN targets."""
        return self._replace(target=np.where(np.isnan(self.target), values, self.target))

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Return φ ``[..., S]`` and its derivatives ``[..., S, m]`` at ``values [..., S, m]``."""
        exponents = (values - self.target) * self.inverse_scale * self.inverse_smoothing
        top = np.logaddexp.reduce(exponents, axis=-1, keepdims=True)
        phi = (top / self.inverse_smoothing)[..., 0] + np.add.reduce(self.linear * values, axis=-1)
        return phi, np.exp(exponents - top) * self.inverse_scale + self.linear

    def best_of(self, values: Floats) -> Indices:
        """Return, for each subproblem, the row of ``values [N, m]`` with the least φ."""
        return self(values[:, None])[0].argmin(0)
