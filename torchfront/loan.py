"""Running the user's module on other weights, and leaving it exactly as it was."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule

from .layout import Layout, state_tensors

Slot = tuple[dict[str, Any], str]

_RNN_CACHES = ("_flat_weights", "_flat_weight_refs")


class Loan:
    """Swaps a module's tensors and modes in place for the length of a ``with`` block.

    ``torch.func.functional_call`` does the same at several times the cost per call, and has no
    say over the modes.
    """

    def __init__(self, module: nn.Module, layout: Layout | None) -> None:
        self._modules = [m for m in module.modules() if not isinstance(m, ScriptModule)]
        slots: dict[int, list[Slot]] = {}
        self._private: list[tuple[Slot, Any]] = []
        state = state_tensors(module)
        fixed = {id(state[key]): copy for key, copy in layout.fixed.items()} if layout else {}
        for part in self._modules:
            tables: list[dict[str, Any]] = [part._parameters, part._buffers]
            for table in tables:
                for name, tensor in table.items():
                    if tensor is None:
                        continue
                    slots.setdefault(id(tensor), []).append((table, name))
                    stand_in = fixed.get(id(tensor), tensor).detach().to(tensor.device)
                    # A forward pass may write to buffers, so it gets copies.
                    stand_in = stand_in.clone() if table is part._buffers else stand_in
                    self._private.append(((table, name), stand_in))
        self._variables = [slots[id(state[keys[0]])] for keys in layout.names] if layout else []
        self._steady = [change for part in self._modules for change in _steady_mode(part)]
        self._noisy = [
            change
            for part in self._modules
            if any(buffer is not None for buffer in part._buffers.values())
            for change in _steady_mode(part)
        ]
        recurrent = [part for part in self._modules if isinstance(part, nn.RNNBase)]
        self._caches = [(vars(part), name) for part in recurrent for name in _RNN_CACHES]

    @contextmanager
    def open(self, noisy: bool = False) -> Iterator[None]:
        """Put the module in eval mode, on private tensors.

        With ``noisy``, layers that hold no statistics keep the user's mode, so dropout is on.
        """
        changes = self._private + (self._noisy if noisy else self._steady)
        slots = [slot for slot, _ in changes] + self._caches
        originals = [(slot, slot[0][slot[1]]) for slot in slots]
        attributes = [(vars(part), vars(part).copy()) for part in self._modules]
        try:
            _assign(changes)
            yield
        finally:
            try:
                _assign(originals)
            except BaseException:
                _assign(originals)  # Ctrl-C in the middle of the first attempt.
                raise
            for now, before in attributes:
                _forget_activations(now, before)

    def bind(self, weights: Sequence[Tensor]) -> None:
        """Inside ``open``, make ``weights`` the trainable tensors, under all of their names."""
        for slots, tensor in zip(self._variables, weights, strict=True):
            for table, name in slots:
                table[name] = tensor


def _assign(changes: list[tuple[Slot, Any]]) -> None:
    for (table, name), value in changes:
        table[name] = value


def _steady_mode(part: nn.Module) -> list[tuple[Slot, Any]]:
    if isinstance(part, nn.RNNBase):
        # cuDNN has no backward pass for a recurrent layer in eval mode.
        return [((vars(part), "training"), True), ((vars(part), "dropout"), 0.0)]
    return [((vars(part), "training"), False)]


def _forget_activations(attributes: dict[str, Any], before: dict[str, Any]) -> None:
    """Undo the attributes that forward computed from our weights, such as a pruned weight."""
    for name in [name for name, value in attributes.items() if value is not before.get(name)]:
        if _is_ours(attributes[name]):
            del attributes[name]
            attributes.update({name: before[name]} if name in before else {})


def _is_ours(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_ours, value))
    return isinstance(value, Tensor) and (
        value.requires_grad or torch.func.debug_unwrap(value) is not value
    )
