"""The weights of runs that train together, each tensor with the optimizer that suits it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ..evaluation.problem import CountedProblem
from ..models.ensemble import with_zeros
from ..models.function import Function
from ..models.layout import state_tensors
from .embeddings import EmbeddingOptimizer
from .hyperparameters import BatchedHyperparameters, Hyperparameters, TensorRows
from .origin import Origin
from .shampoo import Shampoo

# From this many weights on, Shampoo would take longer over an embedding than a small model does.
_LARGE_EMBEDDING = 2**16


def _large_embeddings(function: Function) -> list[int]:
    """Return the places of the large embeddings among the trainable tensors."""
    if function.module is None or function.layout is None:
        return []
    kinds, state = nn.Embedding | nn.EmbeddingBag, state_tensors(function.module)
    embeddings = {id(part.weight) for part in function.module.modules() if isinstance(part, kinds)}
    tensors = enumerate(state[keys[0]] for keys in function.layout.names)
    return [i for i, x in tensors if id(x) in embeddings and x.numel() >= _LARGE_EMBEDDING]


class OptimizerState(NamedTuple):
    """What a run needs to go on as if it had never paused: its iterate, mean and moments."""

    steps: int
    tensors: list[Tensor]


FRESH = OptimizerState(0, [])


class _Part(Protocol):
    """An optimizer for some of the tensors, all of which are ``[S, rows, columns]``."""

    weights: list[Tensor]

    def step(self, gradients: list[Tensor]) -> Tensor:
        """Move against the finite entries of the ``gradients``, and return the sum of all."""

    def means(self) -> list[Tensor]: ...

    def state(self) -> list[Tensor]:
        """Return the very tensors ``[S, ...]`` that later steps depend on."""


class MinibatchOptimizer:
    def __init__(
        self,
        starts: Tensor,
        hyperparameters: list[Hyperparameters],
        origin: Origin,
        problem: CountedProblem,
        moving: Sequence[int],
        state: OptimizerState,
    ) -> None:
        """``starts`` is ``[S, n]``, with a run for each of the ``hyperparameters``.

        Only the tensors at the places ``moving`` are trained. All runs go on from one ``state``.
        """
        function, box = problem.function, problem.box
        firsts, given = function.split(origin.point), []
        pieces = starts.split_with_sizes([first.numel() for first in firsts], dim=1)
        others = map(function.split, (origin.scales, box.lower, box.upper))
        for piece, *rest in zip(pieces, firsts, *others, strict=True):
            first, scales, lower, upper = map(_by_rows, rest)
            sides = None if box.is_open else (lower, upper)
            given.append(TensorRows(piece.view(len(starts), *first.shape), first, scales, sides))
        embeddings = [i for i in _large_embeddings(function) if i in moving]
        dense = [i for i in moving if i not in embeddings]
        vectors = [i for i in dense if firsts[i].ndim < 2 or firsts[i].numel() == 0]
        matrices = [i for i in dense if i not in vectors]
        hyper, self._steps = BatchedHyperparameters.of(hyperparameters, starts), state.steps
        self._held = {i: rows.start for i, rows in enumerate(given) if i not in moving}
        self._parts: list[tuple[list[int], _Part]]
        self._parts = [([i], EmbeddingOptimizer(given[i], hyper, state.steps)) for i in embeddings]
        if dense:
            groups = [given[i] for i in vectors], [given[i] for i in matrices]
            shampoo = Shampoo(*groups, hyper, state.steps, head_only=bool(self._held))
            self._parts.append((vectors + matrices, shampoo))
        if state.tensors:
            for own, saved in zip(self._tensors(), state.tensors, strict=True):
                own.copy_(saved)
        weights = self._in_order([part.weights for _, part in self._parts])
        self.weights = [x.view(len(x), *y.shape) for x, y in zip(weights, firsts, strict=True)]
        """Each trainable tensor of all runs, ``[S, ...]``. Steps change them in place."""

    def step(self, gradients: Mapping[int, Tensor]) -> list[Tensor]:
        """Return some sums of the ``gradients``, by which to tell later if they were finite."""
        self._steps += 1
        return [part.step(with_zeros(gradients, self.weights, own)) for own, part in self._parts]

    def means(self) -> list[Tensor]:
        """Return each run's averaged weights ``[n]``."""
        means = self._in_order([part.means() for _, part in self._parts])
        return [torch.cat([x.flatten() for x in own]) for own in zip(*means, strict=True)]

    def state(self, run: int) -> OptimizerState:
        return OptimizerState(self._steps, [x[run].clone() for x in self._tensors()])

    def _tensors(self) -> list[Tensor]:
        return [x for _, part in self._parts for x in part.state()]

    def _in_order(self, groups: list[list[Tensor]]) -> list[Tensor]:
        places = [i for some, _ in self._parts for i in some]
        tensors = (x for group in groups for x in group)
        by_place = self._held | dict(zip(places, tensors, strict=True))
        return [by_place[i] for i in range(len(by_place))]


def _by_rows(tensor: Tensor) -> Tensor:
    return tensor.flatten(1) if tensor.ndim > 1 and tensor.numel() else tensor.view(-1, 1)
