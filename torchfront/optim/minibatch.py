"""The weights of runs that train together, each tensor with the optimizer that suits it."""

import torch
from torch import Tensor, nn

from ..base.box import Box
from ..models.function import Function
from ..models.layout import state_tensors
from .embeddings import EmbeddingOptimizer
from .hyperparameters import BatchedHyperparameters, Hyperparameters, TensorRows
from .origin import Origin
from .shampoo import Shampoo

# From this many weights on, Shampoo would take longer over an embedding than a small model does.
_LARGE_EMBEDDING = 2**16


def large_embeddings(function: Function) -> list[int]:
    """Return the places of the large embeddings among the trainable tensors."""
    if function.module is None or function.layout is None:
        return []
    kinds, state = nn.Embedding | nn.EmbeddingBag, state_tensors(function.module)
    embeddings = {id(part.weight) for part in function.module.modules() if isinstance(part, kinds)}
    tensors = enumerate(state[keys[0]] for keys in function.layout.names)
    return [i for i, x in tensors if id(x) in embeddings and x.numel() >= _LARGE_EMBEDDING]


class MinibatchOptimizer:
    def __init__(
        self,
        starts: Tensor,
        hyperparameters: list[Hyperparameters],
        origin: Origin,
        function: Function,
        box: Box,
        embeddings: list[int],
    ) -> None:
        """``starts`` is ``[S, n]``, with a run for each of the ``hyperparameters``."""
        firsts, given = function.split(origin.point), []
        pieces = starts.split_with_sizes([first.numel() for first in firsts], dim=1)
        others = map(function.split, (origin.scales, box.lower, box.upper))
        for piece, *rest in zip(pieces, firsts, *others, strict=True):
            first, scales, lower, upper = map(_by_rows, rest)
            sides = None if box.is_open else (lower, upper)
            given.append(TensorRows(piece.view(len(starts), *first.shape), first, scales, sides))
        dense = [i for i in range(len(firsts)) if i not in embeddings]
        vectors = [i for i in dense if firsts[i].ndim < 2 or firsts[i].numel() == 0]
        matrices, hyper = (
            [i for i in dense if i not in vectors],
            BatchedHyperparameters.of(hyperparameters, starts),
        )
        self._parts: list[tuple[list[int], Shampoo | EmbeddingOptimizer]]
        self._parts = [([i], EmbeddingOptimizer(given[i], hyper)) for i in embeddings]
        if dense:
            shampoo = Shampoo([given[i] for i in vectors], [given[i] for i in matrices], hyper)
            self._parts.append((vectors + matrices, shampoo))
        weights = self._in_order([part.weights for _, part in self._parts])
        self.weights = [x.view(len(x), *y.shape) for x, y in zip(weights, firsts, strict=True)]
        """Each trainable tensor of all runs, ``[S, ...]``. Steps change them in place."""

    def step(self, gradients: list[Tensor]) -> None:
        for places, part in self._parts:
            part.step([gradients[i] for i in places])

    def means(self) -> list[Tensor]:
        """Return each run's averaged weights ``[n]``."""
        means = self._in_order([part.means() for _, part in self._parts])
        return [torch.cat([x.flatten() for x in own]) for own in zip(*means, strict=True)]

    def _in_order(self, groups: list[list[Tensor]]) -> list[Tensor]:
        places = [i for some, _ in self._parts for i in some]
        by_place = dict(zip(places, (x for group in groups for x in group), strict=True))
        return [by_place[i] for i in range(len(places))]


def _by_rows(tensor: Tensor) -> Tensor:
    return tensor.flatten(1) if tensor.ndim > 1 and tensor.numel() else tensor.view(-1, 1)
