"""What the stochastic scouts' optimizers share: their rates, and the form of their weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Adam's steps are mostly well below its learning rate.
ADAM_FACTOR = 2.0
# Full steps from the first gradient alone would undo a trained member.
_WARM_UP = 5
# Iterate t has a weight in the mean that grows like t to this power.
_RECENCY = 5
# More would leave nothing of what was learnt a few steps ago.
_LONGEST_STEP, _MOST_DECAY = 0.4, 0.25
# A row decays towards the origin, and so keeps what it knew, until training has moved it by this
# share of its length. It then holds little of the origin, and decays towards 0.
_REWRITTEN = 0.7


class Rates(NamedTuple):
    step: float
    """The root mean square of a row's longest steps, as a share of its scale."""
    decay: float
    """The share by which one step pulls the matrices back; see ``_REWRITTEN``."""

    def scaled(self, step: float = 1.0, decay: float = 1.0) -> "Rates":
        """As in AdamW, a smaller step decays less too."""
        step = min(step, _LONGEST_STEP / self.step)
        return Rates(self.step * step, min(self.decay * step * decay, _MOST_DECAY))


class Pace(NamedTuple):
    """The rates of S scouts, on their device, each ``[S, 1, 1]``."""

    step: Tensor
    decay: Tensor
    decays: bool
    """Whether any decay is above 0."""

    @classmethod
    def of(cls, rates: list[Rates], like: Tensor) -> "Pace":
        step, decay = like.new_tensor(rates).T[:, :, None, None]
        return cls(step, decay, any(one.decay for one in rates))

    @staticmethod
    def warmth(t: int) -> float:
        return min(1, t / _WARM_UP)


class Weights(NamedTuple):
    """One trainable tensor by rows: all axes but its first are columns."""

    start: Tensor
    """Of S scouts, ``[S, rows, columns]``. The others are ``[rows, columns]``."""
    origin: Tensor
    scales: Tensor
    box: tuple[Tensor, Tensor] | None

    @property
    def anchor(self) -> Tensor:
        """What each scout's rows decay towards."""
        return self.origin * (lengths(self.start - self.origin) < _REWRITTEN * lengths(self.origin))


def lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


def debiased(memory: float, t: int) -> float:
    """Return the share of the t-th term in a running mean that does not start from zeros."""
    return (1 - memory) / (1 - memory**t)


def mean_share(before: int, now: int) -> float:
    """Return the share in the averaged weights of the iterates after ``before``, up to ``now``."""
    return 1 - math.prod((t - 1) / (_RECENCY + t) for t in range(before + 1, now + 1))
