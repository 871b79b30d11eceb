"""Several members that train on the same minibatches, with one backward pass for all."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..base.signals import signals_held
from ..loading.batch import Batch
from ..objectives import Output, as_vector
from ..sets.member import Buffers
from .function import FACTORISATION_ERRORS, Function


class Ensemble:
    """Each member has its own buffers and draws its own noise. Use it inside ``Function.open``."""

    def __init__(
        self,
        function: Function,
        weights: Sequence[Tensor],
        buffers: Sequence[Buffers],
        vectorized: bool,
    ) -> None:
        """``weights`` has a tensor ``[S, ...]`` for each variable, which may change between calls.

        The members run in one call under vmap if ``vectorized``, and else one after another.
        """
        self._function, self._vectorized, self._size = function, vectorized, len(buffers)
        self._buffers = []
        for own in buffers:
            function.bind_buffers(own)
            self._buffers.append(function.bound_buffers)
        if vectorized:
            self._buffers = [[torch.stack(same) for same in zip(*self._buffers, strict=True)]]
        calls = [weights] if vectorized else zip(*(x.unbind() for x in weights), strict=True)
        # With ``data``, a forward that writes to one member's weights spares the others' graphs.
        self._leaves = [[x.data.requires_grad_() for x in call] for call in calls]

    def gradients(
        self, batch: Batch, weigh: Callable[[Tensor], Tensor], skip_undefined: bool = False
    ) -> list[Tensor]:
        """Return, like ``weights``, the gradients of the sums that ``weigh(values [S, k])`` gives.

        Even without weight, the NaN of an output that a batch leaves undefined may spread to the
        whole gradient. ``skip_undefined`` prevents that, but has to wait for the device.
        """
        parts = self._forward(batch)
        if skip_undefined:
            undefined = torch.stack([part.isnan().all() for part in parts]).tolist()
            parts = [x.detach() if skip else x for x, skip in zip(parts, undefined, strict=True)]
        values = torch.stack(parts, 1) if self._vectorized else torch.hstack(parts)
        values = values.view(self._size, -1)
        leaves, weights = [x for call in self._leaves for x in call], weigh(values.detach())
        if values.requires_grad:
            found = torch.autograd.grad(values, leaves, weights, materialize_grads=True)
        else:
            found = tuple(map(torch.zeros_like, leaves))
        pieces, count = [x.to_dense() if x.is_sparse else x for x in found], len(self._leaves[0])
        if not self._vectorized:
            pieces = [_stacked(pieces[i::count]) for i in range(count)]
        return self._function.hooked_pieces(pieces)

    def own_buffers(self) -> list[Buffers]:
        """Return each member's buffers, as the calls so far have left them."""
        own = []
        for i in range(self._size):
            held = [x[i] for x in self._buffers[0]] if self._vectorized else self._buffers[i]
            self._function.bound_buffers = held
            own.append(self._function.own_buffers())
        return own

    def _forward(self, batch: Batch) -> list[Tensor]:
        """Return the outputs in pieces whose graphs are as far apart as the user left them."""
        parts: list[Tensor] = []
        for i, leaves in enumerate(self._leaves):
            if self._vectorized:
                output, self._buffers[i] = self._together(batch, leaves, self._buffers[i])
            else:  # Forward may add its noise to the batch in place.
                rows = batch if i == self._size - 1 else batch.copy()
                output, self._buffers[i] = self._alone(rows, leaves, self._buffers[i])
            parts += [output] if isinstance(output, Tensor) else output
        return parts

    def _together(
        self, batch: Batch, weights: list[Tensor], buffers: list[Tensor]
    ) -> tuple[Output, list[Tensor]]:
        with signals_held(), suppress(*FACTORISATION_ERRORS):
            return torch.vmap(partial(self._call, batch), randomness="different")(weights, buffers)
        # One member's failure must not end the others.
        outputs, own = [], []
        for i in range(self._size):
            output, held = self._alone(
                batch.copy(), [x[i] for x in weights], [x[i].clone() for x in buffers]
            )
            outputs.append(as_vector(output))
            own.append(held)
        return torch.stack(outputs), [torch.stack(parts) for parts in zip(*own, strict=True)]

    def _alone(
        self, batch: Batch, weights: list[Tensor], buffers: list[Tensor]
    ) -> tuple[Output, list[Tensor]]:
        self._function.bound_buffers = buffers
        return self._function.or_nan(self._function, weights, batch), self._function.bound_buffers

    def _call(
        self, batch: Batch, weights: list[Tensor], buffers: list[Tensor]
    ) -> tuple[Output, list[Tensor]]:
        self._function.bound_buffers = buffers
        return self._function(weights, batch), self._function.bound_buffers


def _stacked(tensors: list[Tensor]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)
