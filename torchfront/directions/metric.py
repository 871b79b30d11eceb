"""Problems (2) and (3) with ``|d|²`` replaced by ``dᵀH⁻¹d``, for an L-BFGS estimate H.

The dual of such a problem depends on the Jacobian J only through ``J H Jᵀ``. So the solver of the
plain problems serves, on a small matrix L with ``L Lᵀ = J H Jᵀ``, and the direction is ``-H Jᵀλ``.
Variables on a bound are set apart with the diagonal of H, as in Bertsekas's two-metric projection
(1982). Each is one more column of L, and the only kind of column that has a bound.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from ..base.box import Box
from ..base.precision import precise
from .curvature import Curvature, first_diagonal
from .dual import Room

# Projection on the box must leave a step this share of its slopes, or else the step is cut short.
_KEPT_SLOPE = 0.1
# A step that is cut short goes a little past the first bound, so that clamping puts it on it.
_PAST_THE_BOUND = 1.001


class Metric:
    """The direction problems of a batch of members, each with its own H."""

    rows: Tensor
    """L, which takes the place of the Jacobians in the dual solver."""
    room: Room
    """The bounds that go with the columns of L."""

    def __init__(
        self, jacobians: Tensor, m: int, points: Tensor, box: Box, curvature: Curvature
    ) -> None:
        """The ``jacobians [N, m + k, n]`` are finite, and end with the rows of k constraints."""
        self._gradients, self._points, self._box = jacobians[:, :m], points[:, None], box
        if not curvature.gamma.all():
            curvature.begin(first_diagonal(self._gradients, points, box))
        on_bound = None if box.is_open else (points <= box.lower) | (points >= box.upper)
        if on_bound is None or not on_bound.any():
            self._images = curvature.apply(jacobians)
            self.rows, self.room = _root(jacobians, self._images), None
            return
        free = jacobians * ~on_bound[:, None]
        images = curvature.apply(free).mul_(~on_bound[:, None])
        root, held = _root(free, images), jacobians - free
        self._images = images.addcmul_(held, curvature.gamma)
        (columns,) = on_bound.any(0).nonzero(as_tuple=True)
        lengths = precise(curvature.gamma[:, 0, columns]).sqrt()
        self.rows = torch.cat([root, precise(held[..., columns]) * lengths[:, None]], 2)
        lower, upper = (
            (precise(side[columns] - points[:, columns]) / lengths).nan_to_num(0)
            for side in (box.lower, box.upper)
        )
        width = (root.shape[2], 0)
        self.room = pad(lower, width, value=-torch.inf), pad(upper, width, value=torch.inf)

    def directions(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the directions ``[N, S, n]`` for the dual's ``weights [N, S, m + k]``.

        They stay in the box, and are no longer than their point is. With them come the shares
        ``[N, S]`` of their full lengths that this has left them.
        """
        box, points = self._box, self._points
        steps = -weights.to(points.dtype).to(points.device).bmm(self._images)
        if box.is_open:
            shares = (box.size(points) / vector_norm(steps, dim=2, keepdim=True)).clamp(max=1)
            return steps.mul_(shares), shares[..., 0]
        lower, upper = box.lower - points, box.upper - points
        steps *= torch.where(steps < 0, lower, upper) != 0
        lengths = vector_norm(steps / box.units(points), dim=2, keepdim=True)
        shares = (box.size(points) / lengths).clamp(max=1)
        projected = steps.mul_(shares).clamp(lower, upper)
        kept, whole = (x.bmm(self._gradients.mT) for x in (projected, steps))
        used = (weights[..., : whole.shape[2]] > 0).to(points.device)
        meant = used | (whole < 0).all(2, keepdim=True)
        spoilt = (meant & (kept > _KEPT_SLOPE * whole)).any(2, keepdim=True)
        if not spoilt.any():
            return projected, shares[..., 0]
        to_first_bound = (projected / steps).nan_to_num(1, 1, 1).amin(2, keepdim=True)
        cut = torch.where(spoilt, _PAST_THE_BOUND * to_first_bound, 1)
        return (steps * cut).clamp(lower, upper), (shares * cut)[..., 0]


def _root(jacobians: Tensor, images: Tensor) -> Tensor:
    """Return a square L with ``L Lᵀ = J H Jᵀ``, given J and ``J H``."""
    gram = precise(jacobians).bmm(precise(images).mT).nan_to_num(0, 0, 0)
    # With a unit diagonal, a long gradient does not drown a short one in the eigenvalues.
    norms = gram.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()[..., None]
    cosines = ((gram + gram.mT) / 2 / norms / norms.mT).nan_to_num(0, 0, 0)
    squares, axes = torch.linalg.eigh(cosines)
    return norms * axes * squares.clamp(min=0).sqrt()[:, None]
