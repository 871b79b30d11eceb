"""The minibatch optimizer: Shampoo on matrices and Adam on the rest, with averaging.

Shampoo (Gupta, Koren and Singer, 2018) evens out a matrix's gradient over the directions of its
rows and of its columns. Here each row's step is then scaled to a share of that row's scale, so that
neither the objectives' units nor a layer's gain matter. A vector's rows are its entries.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..base.precision import where_float64
from .hyperparameters import (
    ADAM_FACTOR,
    OWN_EXPONENT,
    BatchedHyperparameters,
    TensorRows,
    debiased,
    lengths,
    mean_share,
)

# The decay rates of the running means. They are low enough to adapt within a short run.
_MOMENTUM, _SQUARES_MEMORY, _FACTORS_MEMORY = 0.9, 0.98, 0.92
# A matrix row's step is divided by the running maximum of its length, which decays by this factor.
# That must be slower than the momentum's decay, or a row without gradient would keep moving.
_LONGEST_MEMORY = 0.93
# A wider side keeps only its factor's diagonal, since the rest would cost more than the model.
# Where only a head trains, the rest of the model costs a pass and needs no optimizer.
_WIDEST_FACTOR, _WIDEST_IN_HEAD = 256, 1024
# Of the mean eigenvalue, so that directions without gradient are not blown up.
_DAMPING = 4e-3
# The steps at which the factors take in a gradient, and at which their roots are taken anew.
_UPDATE_PERIOD = 8
_EARLY_REFRESH, _REFRESH_PERIOD = 8, 120
# A row's gradients agree if the square of their mean is above this share of their mean square.
_STRAIGHT = 0.7
# Its steps then double at this period, up to a limit that keeps them finite.
_BOOST_PERIOD, _MOST_BOOST = 5, 1e6
# Noise alone takes a row up to this many scales from the origin. Beyond, its steps grow with it.
_OUTGROWN = 6.0


class Shampoo:
    """It works on each weight's distance from the origin, in units of that weight's scale.

    All runs' tensors lie in one flat one, so that most of a step is a few calls on that.
    """

    def __init__(
        self,
        vectors: list[TensorRows],
        matrices: list[TensorRows],
        hyper: BatchedHyperparameters,
        done: int,
        head_only: bool = False,
    ) -> None:
        given, self._hyper, self._count = vectors + matrices, hyper, done
        self._shapes = [x.start.shape for x in given]
        self._point = self._flat(x.start for x in given)
        self._scales = self._flat(x.scales for x in given)
        boxes = [x.box for x in given if x.box]
        self._box = [self._flat(side) for side in zip(*boxes, strict=True)]
        self._mean, work = self._point.clone(), self._point.new_zeros(5, len(self._point))
        self._gradient, self._direction, self._momentum, self._square, self._sizes = work
        self.weights = self._split(self._point)
        origin, steps = (
            self._flat(x.origin for x in given),
            self._flat([hyper.learning_rate] * len(given)),
        )
        edge = sum(x.start.numel() for x in vectors)
        steps[:edge] *= ADAM_FACTOR
        flat = self._point, origin, self._scales, steps, *work[2:]
        by_rows = list(zip(*map(self._split, flat), strict=True))[len(vectors) :]
        self._rows = [_StepSizes(*views) for views in [[x[:edge, None] for x in flat], *by_rows]]
        views = zip(self._split(self._gradient), self._split(self._direction), strict=True)
        widest = _WIDEST_IN_HEAD if head_only else _WIDEST_FACTOR
        self._matrices = [_Matrix(*pair, widest) for pair in list(views)[len(vectors) :]]
        if hyper.decays:
            self._anchor = self._flat([x.start for x in vectors] + [x.anchor for x in matrices])
            self._decays = self._flat([hyper.weight_decay] * len(given))
            self._decays[:edge] = 0
        self._tiny = torch.finfo(self._point.dtype).tiny ** 0.5
        self._adam = self._direction[:edge], self._square[:edge]
        self._first = self._count + 1

    def state(self) -> list[Tensor]:
        flat = self._point, self._mean, self._momentum, self._square
        own = (x for matrix in self._matrices for x in matrix.state())
        return [*(x for tensor in flat for x in self._split(tensor)), *own]

    def step(self, gradients: list[Tensor]) -> Tensor:
        self._count = t = self._count + 1
        gradient = torch.cat([x.reshape(-1) for x in gradients], out=self._gradient)
        total = gradient.sum()
        gradient.nan_to_num_(0, 0, 0).mul_(self._scales)
        if self._box:
            gradient *= self._point != torch.where(gradient > 0, *self._box)
        rate = debiased(_SQUARES_MEMORY, t)
        self._square.mul_(1 - rate).addcmul_(gradient, gradient, value=rate)
        self._momentum.lerp_(gradient, debiased(_MOMENTUM, t))
        for rows in self._rows if t == self._first or t % _BOOST_PERIOD == 0 else ():
            rows.adapt(boosts=t >= 3 * _BOOST_PERIOD)

        move = torch.lerp(gradient, self._momentum, _MOMENTUM, out=self._direction)  # Nesterov's.
        entries, squares = self._adam
        entries.div_(squares.sqrt().add_(self._tiny))
        refresh = t in (self._first, _EARLY_REFRESH) or t % _REFRESH_PERIOD == 0
        if refresh or t % _UPDATE_PERIOD == 0 or t < _EARLY_REFRESH:
            self._update_factors(refresh)
        for matrix in self._matrices:
            matrix.precondition(self._tiny)
        move.mul_(self._sizes)
        spare = gradient  # Fresh memory would cost a large model more than the arithmetic does.
        if self._hyper.decays:
            move.addcmul_(torch.sub(self._point, self._anchor, out=spare), self._decays)
        # An entry that has had no gradient, as under a pruning mask, must stay where it is.
        self._point.addcmul_(
            move, torch.sign(self._square, out=spare), value=-BatchedHyperparameters.warm_up(t)
        )
        if self._box:
            self._point.clamp_(*self._box)
        self._mean.lerp_(self._point, mean_share(t - 1, t))
        return total

    def means(self) -> list[Tensor]:
        return self._split(self._mean)

    def _update_factors(self, refresh: bool) -> None:
        exponent = self._hyper.exponent
        if self._count < _REFRESH_PERIOD:
            # The first roots come from a few gradients, and whitening would damp just the
            # directions in which those agree.
            exponent = exponent.clamp(max=OWN_EXPONENT)
        for factor in (factor for matrix in self._matrices for factor in matrix.factors):
            factor.update()
            if refresh:
                factor.refresh(exponent)

    def _flat(self, tensors: Iterable[Tensor]) -> Tensor:
        pairs = zip(tensors, self._shapes, strict=True)
        return torch.cat([tensor.expand(shape).flatten() for tensor, shape in pairs])

    def _split(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split_with_sizes([shape.numel() for shape in self._shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]


class _StepSizes:
    """Views of some rows, which outgrow their scales if they have far to go."""

    def __init__(self, *views: Tensor) -> None:
        self._weights, self._origin, self._scales, steps, *rest = views
        self._momentum, self._square, self._sizes = rest
        self._steps, self._earlier = steps[..., :1].clone(), self._momentum.clone()
        self._boost = torch.ones_like(self._steps)

    def adapt(self, boosts: bool) -> None:
        """Lengthen a row's steps while they all point one way, as they do far from a minimum."""
        if boosts:
            # After an overshoot the gradients agree too, but not with the earlier ones.
            onward = self._earlier.mul_(self._momentum).sum(-1, keepdim=True) > 0
            steady = lengths(self._momentum) ** 2 > _STRAIGHT * self._square.sum(-1, keepdim=True)
            self._boost.mul_(torch.where(onward & steady, 2, 0.5)).clamp_(1, _MOST_BOOST)
        self._earlier.copy_(self._momentum)
        way = lengths(torch.sub(self._weights, self._origin, out=self._sizes).div_(self._scales))
        way /= _OUTGROWN * self._scales.shape[-1] ** 0.5
        torch.mul(self._scales, way.maximum(self._boost).mul_(self._steps), out=self._sizes)


class _Matrix:
    """Views ``[S, rows, columns]`` of one weight tensor's gradient and direction."""

    def __init__(self, gradient: Tensor, direction: Tensor, widest: int) -> None:
        self._direction, self._longest = direction, torch.zeros_like(direction[..., :1])
        self._rows, self._columns = _Factor(gradient, widest), _Factor(gradient.mT, widest)
        self.factors = self._rows, self._columns

    def state(self) -> list[Tensor]:
        return [self._longest, self._rows.mean, self._columns.mean]

    def precondition(self, tiny: float) -> None:
        """Even out the direction, and divide each row by the longest that it has been lately.

        A row that seldom has a gradient, as in an embedding, then comes to rest in between.
        """
        step = self._rows.on_left(self._columns.on_right(self._direction))
        torch.maximum(self._longest.mul_(_LONGEST_MEMORY), lengths(step), out=self._longest)
        divisor = self._longest.add(tiny).mul_(step.shape[2] ** -0.5)
        torch.div(step, divisor, out=self._direction)


class _Factor:
    """Each run's running mean of G Gᵀ, and its damped inverse root."""

    def __init__(self, gradient: Tensor, widest: int) -> None:
        self._gradient, (count, size, _) = gradient, gradient.shape
        self._full = 1 < size <= widest
        self.mean = self._root = gradient.new_zeros(count, size, size if self._full else 1)

    def update(self) -> None:
        gradient = self._gradient
        if self._full:
            self.mean.baddbmm_(gradient, gradient.mT, beta=_FACTORS_MEMORY)
        else:
            self.mean.mul_(_FACTORS_MEMORY).add_(gradient.square().sum(2, keepdim=True))

    def refresh(self, exponent: Tensor) -> None:
        diagonal = self.mean.diagonal(0, 1, 2) if self._full else self.mean[..., 0]
        scaled = (self.mean / diagonal.mean(1)[:, None, None]).nan_to_num_(0, 0, 0)
        if not self._full:
            self._root = (scaled + _DAMPING) ** -exponent
            return
        scaled.diagonal(0, 1, 2).add_(_DAMPING)
        try:
            values, vectors = torch.linalg.eigh(where_float64(scaled))  # MPS may lack it too.
        except torch.linalg.LinAlgError:  # Many equal eigenvalues can defeat it in float32.
            self._root = scaled.diagonal(0, 1, 2).pow(-exponent[:, 0]).diag_embed()
        else:
            roots = values.clamp(min=_DAMPING)[:, None] ** -exponent.to(values.device)
            root = (vectors * roots) @ vectors.mT
            self._root = root.to(scaled.device)

    def on_left(self, matrix: Tensor) -> Tensor:
        return self._root.bmm(matrix) if self._full else self._root * matrix

    def on_right(self, matrix: Tensor) -> Tensor:
        return matrix.bmm(self._root) if self._full else matrix * self._root.mT
