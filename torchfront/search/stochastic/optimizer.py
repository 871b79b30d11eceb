"""The weights of scouts that train together, each tensor with the optimizer that suits it."""

import torch
from torch import Tensor, nn

from ...base.box import Box
from ...models.function import Function
from ...models.layout import state_tensors
from .origin import Origin
from .shampoo import Shampoo
from .steps import Pace, Rates, Weights
from .tables import Table

# From this many weights on, Shampoo would take longer over an embedding than a small model does.
_LARGE_TABLE = 2**16


def large_tables(function: Function) -> list[int]:
    """Return the places of the large embeddings among the trainable tensors."""
    if function.module is None or function.layout is None:
        return []
    kinds, state = nn.Embedding | nn.EmbeddingBag, state_tensors(function.module)
    tables = {id(part.weight) for part in function.module.modules() if isinstance(part, kinds)}
    tensors = enumerate(state[keys[0]] for keys in function.layout.names)
    return [i for i, x in tensors if id(x) in tables and x.numel() >= _LARGE_TABLE]


class Optimizer:
    def __init__(
        self,
        starts: Tensor,
        rates: list[Rates],
        origin: Origin,
        function: Function,
        box: Box,
        tables: list[int],
    ) -> None:
        """``starts`` is ``[S, n]``, with a scout for each of the ``rates``."""
        firsts, given = function.split(origin.point), []
        pieces = starts.split_with_sizes([first.numel() for first in firsts], dim=1)
        others = map(function.split, (origin.scales, box.lower, box.upper))
        for piece, *rest in zip(pieces, firsts, *others, strict=True):
            first, scales, lower, upper = map(_by_rows, rest)
            sides = None if box.is_open else (lower, upper)
            given.append(Weights(piece.view(len(starts), *first.shape), first, scales, sides))
        dense = [i for i in range(len(firsts)) if i not in tables]
        vectors = [i for i in dense if firsts[i].ndim < 2 or firsts[i].numel() == 0]
        matrices, pace = [i for i in dense if i not in vectors], Pace.of(rates, starts)
        self._parts: list[tuple[list[int], Shampoo | Table]]
        self._parts = [([i], Table(given[i], pace)) for i in tables]
        if dense:
            shampoo = Shampoo([given[i] for i in vectors], [given[i] for i in matrices], pace)
            self._parts.append((vectors + matrices, shampoo))
        weights = self._in_order([part.weights for _, part in self._parts])
        self.weights = [x.view(len(x), *y.shape) for x, y in zip(weights, firsts, strict=True)]
        """Each trainable tensor of all scouts, ``[S, ...]``. Steps change them in place."""

    def step(self, gradients: list[Tensor]) -> None:
        for places, part in self._parts:
            part.step([gradients[i] for i in places])

    def means(self) -> list[Tensor]:
        """Return each scout's averaged weights ``[n]``."""
        means = self._in_order([part.means() for _, part in self._parts])
        return [torch.cat([x.flatten() for x in own]) for own in zip(*means, strict=True)]

    def _in_order(self, groups: list[list[Tensor]]) -> list[Tensor]:
        places = [i for some, _ in self._parts for i in some]
        by_place = dict(zip(places, (x for group in groups for x in group), strict=True))
        return [by_place[i] for i in range(len(places))]


def _by_rows(tensor: Tensor) -> Tensor:
    return tensor.flatten(1) if tensor.ndim > 1 and tensor.numel() else tensor.view(-1, 1)
