"""The user's objectives as a function F of a flat point and a batch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base.arrays import Indices, as_index
from ..base.precision import users_autocast
from ..base.randomness import Noise
from ..base.signals import deliver_waiting
from ..base.trees import map_plain
from ..loading.batch import Batch
from ..objectives import (
    Objectives,
    Output,
    only_row,
    require_optimizable,
)
from ..sets.member import Buffers, Member
from .arguments import Signature
from .compiled import unwrapped
from .graph import warn_of_float16
from .layout import Layout, state_tensors
from .loop import Loop
from .outputs import Outputs
from .swap import Swap

Call = Callable[[Sequence[Tensor], Batch], Output]

_FACTORISATION_ERRORS = (torch.linalg.LinAlgError, np.linalg.LinAlgError)


class Function:
    """Calls the objectives on a module's weights (with a layout) or on a first argument."""

    def __init__(
        self,
        objectives: Callable[..., Any],
        layout: Layout | None,
        device: torch.device,
        scoring: bool = False,
        tracked: bool = True,
        rows_only: bool = False,
        outputs: Outputs | None = None,
    ) -> None:
        """With ``scoring``, the answers are only measured, so a single one is enough.

        Without ``tracked``, the variables require no gradient. With ``rows_only``, a single point
        is passed as a batch of one.
        """
        self.scoring, self.tracked, self._rows_only = scoring, tracked, rows_only
        self.outputs = outputs or Outputs()
        self.columns: Indices | None = None
        """Of the outputs that calls give; None for all."""
        self.dtype = torch.float64
        """Of the values. Like the names, it is learnt at the first call."""
        self._objectives = self._call = objectives
        self._device = device
        parts = objectives.modules() if layout and isinstance(objectives, nn.Module) else ()
        self.in_training = frozenset(part for part in parts if part.training)
        """The modules that train in training mode: those that the user has in it now."""
        self._compiler_settings: Callable[[], Any] = nullcontext
        self._shield: Callable[[Tensor], Tensor] = _alias
        self.noisy = False
        """Whether forward was seen to draw random numbers in eval mode."""
        self.started = False
        """Whether the objectives have run at the start, so that a failure is a point's own."""
        self.before_call: Callable[[], None] = _nothing
        self.layout = layout
        self.expect(written=(), host_noise=True)

    def adopt(self, layout: Layout | None) -> None:
        """Use the frozen parameters and buffers of ``layout`` from now on."""
        module = self._objectives
        self.layout, state = layout, {}
        self._swap: Swap | None = None
        if isinstance(module, nn.Module):
            self._swap = Swap(module, layout, self.written, self.in_training)
            state = state_tensors(module, frozen=True)
        tables = [state[keys[0]]._backward_hooks for keys in layout.names] if layout else []
        self._hooks = {i: list(table.values()) for i, table in enumerate(tables) if table}

    @property
    def names(self) -> tuple[str, ...]:
        return self.outputs.names

    @property
    def has_hooks(self) -> bool:
        return bool(self._hooks)

    def hooked(self, gradients: Tensor) -> Tensor:
        """Apply the hooks on the user's parameters to our own ``gradients [..., n]``, in place."""
        if self._hooks:
            rows = gradients.view(-1, gradients.shape[-1])
            for pieces in map(self.split, rows):
                for i in self._hooks:
                    pieces[i].copy_(self._hooked(i, pieces[i]))
        return gradients

    def hooked_pieces(self, gradients: dict[int, Tensor]) -> dict[int, Tensor]:
        """Do the same for the gradients ``[S, ...]`` of trainable tensors, by their places."""
        for i in self._hooks.keys() & gradients.keys():
            gradients[i] = torch.stack([self._hooked(i, one) for one in gradients[i]])
        return gradients

    def _hooked(self, i: int, gradient: Tensor) -> Tensor:
        for hook in self._hooks[i]:
            changed = hook(given := gradient.clone())
            gradient = given if changed is None else changed
        return gradient

    def copy_data(self) -> None:
        """Give each further call a copy of its batch."""
        self._shield = torch.clone

    def expect(self, written: Iterable[str], host_noise: bool, trains: bool = True) -> None:
        """Say what forward does, which spares later calls from guarding against the rest.

        Args:
            written: The state dict keys that it writes to.
            host_noise: Whether it draws from Python's or NumPy's generator.
            trains: Whether it runs in training mode at all.
        """
        self.written, self.host_noise = frozenset(written), host_noise
        self.in_training = self.in_training if trains else frozenset()
        self._draw = cache(partial(Noise, self._device, host=host_noise))
        self.adopt(self.layout)

    @property
    def module(self) -> nn.Module | None:
        """The module whose weights are the variables."""
        objectives = self._objectives
        return objectives if self.layout and isinstance(objectives, nn.Module) else None

    @contextmanager
    def open(
        self,
        noise: int | None = None,
        training: bool = False,
        columns: Indices | None = None,
        role: str = "data",
        host: bool = False,
    ) -> Iterator[None]:
        """Prepare for calls. They all draw the same numbers, those of a ``role``: F is a function.

        With a ``noise`` seed they draw fresh ones instead. With ``training``, a module whose
        weights are the variables is in the modes that the user set. The calls give only these
        ``columns`` of the outputs, or else all. ``host`` seeds Python's and NumPy's generators even
        if forward leaves them alone.
        """
        self.require_autograd()
        self.columns = columns if self.outputs.constraints else None
        users = Noise(self._device, host=(host := host or self.host_noise))
        swap = self._swap.open(training) if self._swap else nullcontext()
        try:
            self._rewind = _nothing
            if noise is None:  # Nothing may train on a draw that scores members.
                self._rewind = self._draw("training" if training else role).apply
            else:
                Noise(self._device, noise, host).apply()
            with swap, torch.enable_grad(), self._compiler_settings():
                yield
        finally:
            users.apply()

    @property
    def loop(self) -> Loop:
        """The plain path, for calls inside ``open``."""
        return Loop(self)

    def values_at(self, member: Member, batch: Batch, **how: Any) -> Tensor:
        """Return one member's outputs on the plain path. ``how`` is as for ``open``."""
        with self.open(**how):
            self.bind_buffers(member.buffers)
            return self.loop.values(member.point[None], batch)[0]

    def bind_buffers(self, own: Buffers) -> None:
        """Inside ``open``, go on with copies of a member's buffers."""
        if self._swap:
            self._swap.bind_buffers(own)

    @property
    def bound_buffers(self) -> list[Tensor]:
        """Inside ``open``, the very tensors that forward may write to."""
        return self._swap.bound_buffers if self._swap else []

    @bound_buffers.setter
    def bound_buffers(self, tensors: list[Tensor]) -> None:
        if self._swap:
            self._swap.bound_buffers = tensors

    def own_buffers(self) -> Buffers:
        """Inside ``open``, return the buffers as the calls so far have left them."""
        return self._swap.own_buffers() if self._swap else {}

    def compile(self) -> None:
        """Make all further calls through ``torch.compile``, from the next ``open`` on."""
        from torch._functorch import config

        objectives = self._objectives
        # Compiling a function that calls the module, not the module, leaves no mark on it.
        self._call = torch.compile(lambda *args, **kwargs: objectives(*args, **kwargs))
        # A graph that gives its buffers away allows one backward pass, and a Jacobian takes m.
        self._compiler_settings = partial(config.patch, donated_buffer=False)

    def require_autograd(self) -> None:
        if torch.is_inference_mode_enabled() and not self.scoring:
            raise RuntimeError("torchfront needs autograd, which torch.inference_mode() rules out")

    def split(self, point: Tensor) -> list[Tensor]:
        """Return the variables as the objectives take them."""
        return self.layout.split(point) if self.layout else [point]

    def __call__(self, variables: Sequence[Tensor], batch: Batch) -> Output:
        return self._evaluate(self._call, variables, batch)

    def or_nan(self, call: Call, variables: Sequence[Tensor], batch: Batch) -> Output:
        """Make a ``call`` for one point. A factorisation that fails there counts as NaN."""
        try:
            return call(variables, batch)
        except _FACTORISATION_ERRORS:
            if not self.started:
                raise
        width = len(self.names) + len(self.outputs.constraints)
        nan = sum(x.sum() for x in variables) * torch.tensor(torch.nan, dtype=self.dtype)
        return nan.expand(width if self.columns is None else len(self.columns))

    def uncompiled(self, variables: Sequence[Tensor], batch: Batch) -> Output:
        """Make a call that would otherwise compile the module again, for a changed attribute."""
        return self._evaluate(self._objectives, variables, batch)

    def on_rows(self, points: Tensor, batch: Batch) -> Output:
        """Pass ``points [N, n]`` as they are. The objectives may or may not keep them apart."""
        answer = self._answer(self._call, [points], batch)
        return self._chosen(self.outputs.read(answer, points, len(points)))

    def _chosen(self, output: Output) -> Output:
        if self.columns is None:
            return output
        if isinstance(output, Tensor):
            return output.index_select(-1, as_index(self.columns, output.device))
        return [output[j] for j in self.columns]

    def metrics(self, variables: Sequence[Tensor], batch: Batch) -> dict[str, Any]:
        """Return the metrics as the objectives give them."""
        return self.outputs.read_metrics(self._single(self._objectives, variables, batch))

    def lend(self, variables: Sequence[Tensor]) -> Any:
        """Inside ``open``, return the user's model with these weights, or else x."""
        if not (self._swap and self.layout):
            return variables[0]
        self._swap.bind(variables)
        objectives = unwrapped(self.module)
        return objectives.model if isinstance(objectives, Objectives) else self.module

    def _evaluate(
        self, call: Callable[..., Any], variables: Sequence[Tensor], batch: Batch
    ) -> Output:
        return self._chosen(self.outputs.read(self._single(call, variables, batch), variables[0]))

    def _single(self, call: Callable[..., Any], variables: Sequence[Tensor], batch: Batch) -> Any:
        """Return the answer for one point. The first one shows what the outputs are."""
        if self._rows_only:
            answer = only_row(self._answer(call, [variables[0][None]], batch))
        else:
            answer = self._answer(call, variables, batch)
        if not self.outputs.learnt:
            self.outputs.learn(answer)
            if not self.scoring:
                row = self.outputs.read(answer, variables[0]) if self.names else []
                others = bool(self.outputs.constraints), bool(self.outputs.metrics)
                self.dtype = require_optimizable(row[: len(self.names)], *others)
                warn_of_float16(row)
        return answer

    def _answer(self, call: Callable[..., Any], variables: Sequence[Tensor], batch: Batch) -> Any:
        args, kwargs = (
            self._signature.spread(map_plain(self._shield, batch.content))
            if batch.content
            else ((), {})
        )
        deliver_waiting()
        self._rewind()
        self.before_call()
        if self._swap and self.layout:
            self._swap.bind(variables)
        else:
            args = (variables[0], *args)
        with users_autocast():
            return call(*args, **kwargs)

    @cached_property
    def _signature(self) -> Signature:
        return Signature(self._objectives, takes_x=self.layout is None)


def _alias(tensor: Tensor) -> Tensor:
    """Shield the user's tensor from a ``requires_grad_()`` in forward."""
    return tensor if tensor.requires_grad else tensor.detach()


def _nothing() -> None:
    pass
