"""What the minibatch optimizers share: their hyperparameters, and the form of their weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Adam's steps are mostly about half of its learning rate, and Shampoo's here are all of it.
ADAM_FACTOR = 2.0
# The training steps of a linear warm-up. Full steps along one gradient would undo a trained member.
_WARM_UP = 5
# Iterate t has a weight in the mean that grows like t to this power.
_RECENCY = 5
# Limits on tuning. Higher values would overwrite the weights within a few steps.
_HIGHEST_RATE, _MOST_DECAY = 0.4, 0.25
# Shampoo's own exponent, and the one that whitens a gradient as SOAP does. That learns what
# the gradients only hint at, and so also overfits sooner.
OWN_EXPONENT, WHITENING = 1 / 4, 1 / 2
# A row decays towards the origin, and so keeps what it knew, until training has moved it by this
# share of its length. It then holds little of the origin, and decays towards 0.
_REWRITTEN = 0.7


class Hyperparameters(NamedTuple):
    learning_rate: float
    """The root mean square of a row's longest steps, as a share of its scale."""
    weight_decay: float
    """The share by which one step pulls the matrices back; see ``_REWRITTEN``."""
    exponent: float = OWN_EXPONENT
    """Of Shampoo's inverse roots."""

    def scaled(self, rate: float = 1.0, decay: float = 1.0) -> "Hyperparameters":
        """As in AdamW, a smaller learning rate decays less too."""
        rate = min(rate, _HIGHEST_RATE / self.learning_rate)
        weight_decay = min(self.weight_decay * rate * decay, _MOST_DECAY)
        return self._replace(learning_rate=self.learning_rate * rate, weight_decay=weight_decay)


USUAL = Hyperparameters(learning_rate=0.06, weight_decay=0.002)
"""They suit a fresh network. A range test may lower the rate, and the central run tunes both."""

FOR_HEADS = Hyperparameters(_HIGHEST_RATE, weight_decay=0.0)
"""A head on fixed features has a long way to go, on a loss that is convex or nearly so."""


class BatchedHyperparameters(NamedTuple):
    """Those of S runs, on their device, each ``[S, 1, 1]``."""

    learning_rate: Tensor
    weight_decay: Tensor
    exponent: Tensor
    decays: bool
    """Whether any weight decay is above 0."""

    @classmethod
    def of(cls, each: list[Hyperparameters], like: Tensor) -> "BatchedHyperparameters":
        learning_rate, weight_decay, exponent = like.new_tensor(each).T[:, :, None, None]
        return cls(learning_rate, weight_decay, exponent, any(one.weight_decay for one in each))

    @staticmethod
    def warm_up(t: int) -> float:
        return min(1, t / _WARM_UP)


class TensorRows(NamedTuple):
    """One trainable tensor by rows: all axes but its first are columns."""

    start: Tensor
    """Of S runs, ``[S, rows, columns]``. The others are ``[rows, columns]``."""
    origin: Tensor
    scales: Tensor
    box: tuple[Tensor, Tensor] | None

    @property
    def anchor(self) -> Tensor:
        """What each run's rows decay towards."""
        return self.origin * (lengths(self.start - self.origin) < _REWRITTEN * lengths(self.origin))


def lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


def debiased(memory: float, t: int) -> float:
    """Return the share of the t-th term in a running mean that does not start from zeros."""
    return (1 - memory) / (1 - memory**t)


def mean_share(before: int, now: int) -> float:
    """Return the share in the averaged weights of the iterates after ``before``, up to ``now``."""
    return 1 - math.prod((t - 1) / (_RECENCY + t) for t in range(before + 1, now + 1))
