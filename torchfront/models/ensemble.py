"""Several members that train on the same minibatches, with one backward pass for all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..base.attempts import attempt_or
from ..base.randomness import Noise
from ..base.signals import signals_held
from ..loading.batch import Batch
from ..objectives import Output
from ..sets.member import Buffers
from .function import Function

T = TypeVar("T")


class Ensemble:
    """Each member has its own buffers and draws its own noise. Use it inside ``Function.open``."""

    def __init__(
        self,
        function: Function,
        weights: Sequence[Tensor],
        buffers: Sequence[Buffers],
        vectorized: bool,
        moving: Sequence[int] | None = None,
    ) -> None:
        """``weights`` has a tensor ``[S, ...]`` for each variable, which may change between calls.

        The members run in one call under vmap if ``vectorized``, and else one after another.
        Gradients are taken for the variables at the places ``moving``, or else for all.
        """
        self._moving = range(len(weights)) if moving is None else moving
        self._function, self._vectorized, self._size = function, vectorized, len(buffers)
        self._buffers = []
        for own in buffers:
            function.bind_buffers(own)
            self._buffers.append(function.bound_buffers)
        if vectorized:
            self._buffers = [[torch.stack(same) for same in zip(*self._buffers, strict=True)]]
        calls = [weights] if vectorized else zip(*(x.unbind() for x in weights), strict=True)
        self._weights = [list(call) for call in calls]
        self._leaves = [list(map(_leaf, call)) for call in self._weights]

    def gradients(
        self, batch: Batch, weigh: Callable[[Tensor], Tensor], skip_undefined: bool = False
    ) -> dict[int, Tensor]:
        """Return the gradients ``[S, ...]`` of the sums that ``weigh(values [S, k])`` gives.

        As in plain autograd, one may be sparse, and a variable that the calls did not use has none.
        Even without weight, the NaN of an output that a batch leaves undefined may spread to the
        whole gradient. ``skip_undefined`` prevents that, but has to wait for the device.
        """
        through, count = partial(self._gradients, batch, weigh, skip_undefined), len(self._moving)
        if self._vectorized:
            pieces = self._either(partial(through, self._together), partial(through, self._sliced))
        else:
            pieces = through(self._in_turn)
            pieces = [_stacked(pieces[i::count]) for i in range(count)]
        self._follow_moves()
        pairs = zip(self._moving, pieces, strict=True)
        return self._function.hooked_pieces({i: x for i, x in pairs if x is not None})

    def own_buffers(self) -> list[Buffers]:
        """Return each member's buffers, as the calls so far have left them."""
        own = []
        for i in range(self._size):
            held = [x[i] for x in self._buffers[0]] if self._vectorized else self._buffers[i]
            self._function.bound_buffers = held
            own.append(self._function.own_buffers())
        return own

    def _gradients(
        self,
        batch: Batch,
        weigh: Callable[[Tensor], Tensor],
        skip_undefined: bool,
        forward: Callable[[Batch], list[Output]],
    ) -> Sequence[Tensor | None]:
        # The graphs of these parts are as far apart as the user left them.
        parts = [x for one in forward(batch) for x in ([one] if isinstance(one, Tensor) else one)]
        if skip_undefined:
            undefined = torch.stack([part.isnan().all() for part in parts]).tolist()
            parts = [x.detach() if skip else x for x, skip in zip(parts, undefined, strict=True)]
        values = torch.stack(parts, 1) if forward == self._together else torch.hstack(parts)
        values = values.view(self._size, -1)
        leaves = [call[i] for call in self._leaves for i in self._moving]
        weights = weigh(values.detach())
        if not values.requires_grad:
            return [None] * len(leaves)
        # Passing the weights to ``grad`` would make it import sympy, for up to a second.
        return torch.autograd.grad((values * weights).sum(), leaves, allow_unused=True)

    def _together(self, batch: Batch) -> list[Output]:
        with signals_held():
            output, self._buffers[0] = self._vmap(
                partial(self._call, batch), self._leaves[0], self._buffers[0]
            )
        return [output]

    def _sliced(self, batch: Batch) -> list[Output]:
        """Take the members of a vectorized ensemble in turn, on a batch that vmap fails on."""
        leaves = [[x[i].clone() for x in self._leaves[0]] for i in range(self._size)]
        buffers = [[x[i].clone() for x in self._buffers[0]] for i in range(self._size)]
        outputs = self._each(batch, leaves, buffers)
        self._buffers[0] = [torch.stack(same) for same in zip(*buffers, strict=True)]
        return outputs

    def _in_turn(self, batch: Batch) -> list[Output]:
        return self._each(batch, self._leaves, self._buffers)

    def _each(
        self, batch: Batch, weights: list[list[Tensor]], buffers: list[list[Tensor]]
    ) -> list[Output]:
        function, outputs = self._function, []
        for i, own in enumerate(weights):
            function.bound_buffers = buffers[i]
            # Forward may add its noise to the batch in place.
            rows = batch if i == self._size - 1 else batch.copy()
            outputs.append(function.or_nan(function, own, rows))
            buffers[i] = function.bound_buffers
        return outputs

    def _call(
        self, batch: Batch, weights: list[Tensor], buffers: list[Tensor]
    ) -> tuple[Output, list[Tensor]]:
        self._function.bound_buffers = buffers
        return self._function(weights, batch), self._function.bound_buffers

    def _follow_moves(self) -> None:
        """Take back weights that forward gave other memory, as cuDNN and ``w.data = ...`` do."""
        for weights, leaves in zip(self._weights, self._leaves, strict=True):
            for i, leaf in enumerate(leaves):
                if leaf.data_ptr() != weights[i].data_ptr():
                    leaves[i] = _leaf(weights[i].copy_(leaf.detach()))

    def _either(self, shortcut: Callable[[], T], plain: Callable[[], T]) -> T:
        return attempt_or(shortcut, plain)

    def _vmap(self, call: Callable[..., T], *stacked: list[Tensor]) -> T:
        return cast(T, torch.vmap(call, randomness="different")(*stacked))


class ProbedEnsemble(Ensemble):
    """The same for a probe: it has no fallback, and all members draw the plain path's numbers.

    To vmap those still look like each member's own, so that it runs the kernels of training.
    """

    def _either(self, shortcut: Callable[[], T], plain: Callable[[], T]) -> T:
        return shortcut()

    def _vmap(self, call: Callable[..., T], *stacked: list[Tensor]) -> T:
        def one(true: Tensor, *arguments: list[Tensor]) -> T:
            with _OwnDraws(true):
                return call(*arguments)

        trues = stacked[0][0].new_ones(self._size, dtype=torch.bool)
        return cast(T, torch.vmap(one, randomness="same")(trues, *stacked))


class _OwnDraws(TorchFunctionMode):
    """Gives each random tensor the batch dimension of ``true`` and keeps its numbers."""

    def __init__(self, true: Tensor) -> None:
        self._true = true

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        before, result = Noise(self._true.device), func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and before.differences(Noise(self._true.device)):
            return torch.where(self._true.to(result.device), result, result)
        return result


def with_zeros(
    gradients: Mapping[int, Tensor], weights: Sequence[Tensor], places: Iterable[int]
) -> list[Tensor]:
    """Return the gradients at some ``places``, dense, and zero where there is none."""
    return [
        gradients[i].to_dense() if i in gradients else torch.zeros_like(weights[i]) for i in places
    ]


def _leaf(weights: Tensor) -> Tensor:
    # ``data`` gives each member its own version counter, so that forward may write to its weights.
    return weights.data.requires_grad_()


def _stacked(gradients: Sequence[Tensor | None]) -> Tensor | None:
    if (some := next((x for x in gradients if x is not None), None)) is None:
        return None
    if len(gradients) == 1:
        return some.unsqueeze(0)
    return torch.stack([torch.zeros_like(some) if x is None else x for x in gradients])
