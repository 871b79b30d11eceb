"""Limited-memory BFGS estimates of the inverse Hessian, one per descent, in compact form."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Mask
from ..base.box import Box

# Without pairs, a first step has this share of the point's own length.
_FIRST_STEP = 0.1
# The mean squares of the gradient's changes are over about the last twenty pairs.
_SQUARES_RATE = 0.05
# This share of their roots' mean is added to each, so that a variable at rest takes no leap.
_DAMPING = 0.1
# The L-BFGS history is cut to this many pairs times variables, but not below this many pairs.
_MOST_ELEMENTS, _FEWEST_PAIRS = 2**24, 3


def affordable_pairs(wanted: int, n: int) -> int:
    """An estimate of very many variables has fewer pairs, since a run holds dozens."""
    return min(wanted, max(_MOST_ELEMENTS // n, _FEWEST_PAIRS))


class Curvature(NamedTuple):
    """Ring buffers of h pairs. A slot whose row and column of R⁻¹ are zero is empty.

    With S and Y the pairs, R the upper triangle of SYᵀ in order of age and D its diagonal, the
    two-loop recursion is ``a = R⁻¹Sg``, ``r = γ(g - Yᵀa)``, ``r + SᵀR⁻ᵀ(Da - Yr)``. Keeping R⁻¹
    itself makes that a few batched products, whatever h is.

    γ is a diagonal rather than the textbook's scalar: like Adam, it evens out layers and variables
    of different curvature, which about halves the rounds that a network needs.
    """

    steps: Tensor
    """``[S, h, n]``."""
    changes: Tensor
    """The changes of the gradient, ``[S, h, n]``."""
    inverse: Tensor
    """R⁻¹, ``[S, h, h]``."""
    products: Tensor
    """D, ``[S, 1, h]``."""
    gamma: Tensor
    """``[S, 1, n]``; zero until it is set."""
    mean_squares: Tensor
    """A running mean of the squared changes, ``[S, 1, n]``. Its inverse root is γ's shape."""

    @classmethod
    def empty(cls, like: Tensor, pairs: int) -> "Curvature":
        count, n = like.shape
        pairs = affordable_pairs(pairs, n)
        shapes = [(pairs, n), (pairs, n), (pairs, pairs), (1, pairs), (1, n), (1, n)]
        return cls(*(like.new_zeros(count, *shape) for shape in shapes))

    def begin(self, gamma: Tensor) -> None:
        """Give the estimates that know nothing yet this ``gamma [S, 1, n]``."""
        torch.where(self.gamma > 0, self.gamma, gamma, out=self.gamma)

    def forget(self, which: Mask) -> None:
        """Drop the pairs of these estimates, which leaves the diagonal."""
        self.inverse[np.flatnonzero(which).tolist()] = 0

    def apply(self, g: Tensor) -> Tensor:
        """Return ``H g`` for gradients ``[S, 1, n]``."""
        a = g.bmm(self.steps.mT).bmm(self.inverse.mT)
        r = torch.baddbmm(g, a, self.changes, alpha=-1).mul_(self.gamma)
        b = (a * self.products).baddbmm_(r, self.changes.mT, alpha=-1).bmm(self.inverse)
        return r.baddbmm_(b, self.steps)

    def push(
        self,
        turn: int,
        step: Tensor,
        change: Tensor,
        product: Tensor,
        rho: Tensor,
        units: Tensor | None = None,
    ) -> None:
        """Overwrite the oldest pair with finite vectors ``[S, 1, n]``; ``turn`` counts the pushes.

        ``rho [S, 1, 1]`` is 1 / ``product``, or 0 where there is no pair to add. Variables are
        compared in their ``units [S, 1, n]``, if any.
        """
        slot = turn % self.steps.shape[1]
        self.inverse.narrow(1, slot, 1).zero_()
        self.steps.narrow(1, slot, 1).copy_(step)
        self.changes.narrow(1, slot, 1).copy_(change)
        self.products.narrow(2, slot, 1).copy_(product)
        column = self.inverse.narrow(2, slot, 1).zero_()
        entries = self.inverse.bmm(change.bmm(self.steps.mT).mT)
        entries.narrow(1, slot, 1).fill_(-1)
        column.addcmul_(entries, rho, value=-1)

        square = (change * rho).mul_(change)
        root = self.mean_squares.lerp_(square, _SQUARES_RATE).sqrt()
        root = root if units is None else root.mul_(units)
        shape = root.add_(root.mean(2, keepdim=True), alpha=_DAMPING).reciprocal_()
        shape = shape if units is None else shape.mul_(units.square())
        torch.where(rho > 0, shape.div_(square.bmm(shape.mT)), self.gamma, out=self.gamma)

    def tensors(self, turns: int) -> list[Tensor]:
        """Return the fields of the same estimate, with its oldest pair in slot 0."""
        oldest = turns % self.steps.shape[1]
        aged = self._replace(
            steps=self.steps.roll(-oldest, 1),
            changes=self.changes.roll(-oldest, 1),
            inverse=self.inverse.roll((-oldest, -oldest), (1, 2)),
            products=self.products.roll(-oldest, 2),
        )
        return list(aged)


def first_diagonal(gradients: Tensor, points: Tensor, box: Box) -> Tensor:
    """Return a γ ``[S, 1, n]`` whose step has a length that depends on nobody's units.

    It is the step along the shortest of the ``gradients [S, r, n]`` that is not zero.
    """
    units = box.units(points)[:, None]
    norms = torch.linalg.vector_norm(gradients * units, dim=2, keepdim=True)
    shortest = norms.masked_fill(norms == 0, torch.inf).amin(1, keepdim=True)
    return (_FIRST_STEP * box.size(points)[:, None] / shortest * units.square()).nan_to_num(0, 0, 0)
