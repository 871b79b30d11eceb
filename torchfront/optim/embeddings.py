"""The minibatch optimizer for large embeddings: RMSprop by rows, with averaging.

A batch touches few of their rows, so whatever is kept for each weight would cost many times the
model's own step. Here a step passes over the table three times.
"""

import torch
from torch import Tensor

from .hyperparameters import (
    ADAM_FACTOR,
    BatchedHyperparameters,
    TensorRows,
    debiased,
    lengths,
    mean_share,
)

# Decay and the mean are brought up to date at this period, and when the mean is asked for.
_PERIOD = 16
# Long enough for a rare row to be seen again.
_SQUARES_MEMORY = 0.999


class EmbeddingOptimizer:
    def __init__(self, weights: TensorRows, hyper: BatchedHyperparameters, done: int) -> None:
        self.weights, self._mean = [weights.start.clone()], weights.start.clone()
        self._box, self._anchor, self._hyper = weights.box, weights.anchor, hyper
        self._sizes = weights.scales.mean(1, keepdim=True) * hyper.learning_rate
        self._sizes *= ADAM_FACTOR * weights.start.shape[2] ** 0.5
        self._square, self._count, self._settled = torch.zeros_like(self._sizes), done, done
        self._tiny = torch.finfo(self._sizes.dtype).tiny ** 0.5

    def state(self) -> list[Tensor]:
        self._settle()
        return [*self.weights, self._mean, self._square]

    def step(self, gradients: list[Tensor]) -> Tensor:
        self._count = t = self._count + 1
        (point,), total = self.weights, gradients[0].sum()
        gradient = gradients[0].contiguous().nan_to_num_(0, 0, 0)
        if self._box:
            gradient = gradient * (point != torch.where(gradient > 0, *self._box))
        self._square.lerp_(lengths(gradient).square_(), debiased(_SQUARES_MEMORY, t))
        factors = self._sizes / self._square.sqrt().add_(self._tiny)
        point.addcmul_(
            gradient, factors.nan_to_num_(0, 0, 0), value=-BatchedHyperparameters.warm_up(t)
        )
        if self._box:
            point.clamp_(*self._box)
        if t % _PERIOD == 0:
            self._settle()
        return total

    def means(self) -> list[Tensor]:
        self._settle()
        return [self._mean]

    def _settle(self) -> None:
        (point,), steps = self.weights, self._count - self._settled
        if steps == 0:
            return
        self._mean.lerp_(point, mean_share(self._settled, self._count))
        if self._hyper.decays:  # A row that has had no gradient must stay where it is.
            point.lerp_(
                self._anchor, (1 - (1 - self._hyper.weight_decay) ** steps) * self._square.sign()
            )
            if self._box:
                point.clamp_(*self._box)
        self._settled = self._count
