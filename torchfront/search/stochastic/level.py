"""The weights that scouts give to the outputs at each training step, found on their device."""

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Floats, from_host
from ..aim import Aim
from .prices import Prices

# Scouts aim by a mean over about this many batches.
_BATCHES = 10
# That mean lags, and a stiff price on it would swing. So the present batch has this share too.
_LEAD = 0.5


class Level:
    """An estimate of the judge's outputs ``[S, m + c]`` at the scouts' weights, by which they aim.

    It is the last check, plus the drift of the batches' running mean since. One batch would be too
    noisy, and training values are in any case not those of eval mode or of other rows.
    """

    def __init__(
        self, aim: Aim, prices: Prices | None, ranges: Floats, start: Floats, like: Tensor
    ) -> None:
        """``like`` has the dtype and the device of the values."""
        self._aim, self._prices, self._checked, self._m = aim, prices, start.copy(), len(ranges)
        constants = aim.inverse_scale * aim.sharpness, aim.inverse_scale, aim.linear, ranges
        self._gains, self._inverse_scale, self._linear, self._ranges = from_host(
            np.stack(np.broadcast_arrays(*constants)), like
        )
        self._mean, self._drift, self._counts = like.new_zeros(3, *start.shape)
        self._objectives_drift = self._drift[:, : self._m]
        self.correct(start)

    def weigh(self, values: Tensor) -> Tensor:
        """Return the aim's weights for a batch; an output that it leaves undefined gets none."""
        exponents = torch.addcmul(self._exponents, self._objectives_drift, self._gains)
        weights = torch.addcmul(self._linear, exponents.softmax(1), self._inverse_scale)
        difference = values - self._mean
        ahead = difference.nan_to_num(0, 0, 0)
        defined = ahead == difference
        change = ahead / self._counts.add_(defined).clamp(1, _BATCHES)
        if values.shape[1] > self._m:
            prices = torch.zeros_like(self._elements)
            if self._prices:
                drift = self._drift.add(ahead - change, alpha=_LEAD)[:, self._m :]
                pull = (weights * self._ranges).sum(1, keepdim=True)
                prices = self._prices(self._elements + drift, pull)
            weights = torch.cat([weights, prices], dim=1)
        self._mean += change
        self._drift.addcmul_(change, self._counts > _BATCHES)
        return weights.mul_(defined)

    def correct(self, outputs: Floats) -> None:
        """Take in a check. A scout whose check is not finite goes on from its last one."""
        aim, m, finite = self._aim, self._m, np.isfinite(outputs).all(1, keepdims=True)
        self._checked = np.where(finite, outputs, self._checked)
        exponents = (self._checked[:, :m] - aim.target) * aim.inverse_scale * aim.sharpness
        exponents -= exponents.max(1, keepdims=True)  # While they are in float64.
        known = from_host(np.hstack([exponents, self._checked[:, m:], ~finite]), self._mean)
        self._exponents, self._elements = known[:, :m], known[:, m:-1]
        self._drift *= known[:, -1:]

    def saw_undefined(self) -> bool:
        """Whether any batch has left some outputs undefined, and others not."""
        return bool((self._counts != self._counts[:, :1]).any())
