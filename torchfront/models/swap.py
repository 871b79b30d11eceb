"""Running the user's module on other weights, and leaving it exactly as it was."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule

from ..sets.member import Buffers
from .layout import Layout, state_tensors
from .recurrent import TrainableKernels, is_stock

Slot = tuple[dict[str, Any], str]

_RNN_CACHES = ("_flat_weights", "_flat_weight_refs")


class _Writable(NamedTuple):
    """A tensor that forward may write to."""

    keys: list[str]
    """Its state dict keys; none if it is not persistent."""
    slots: list[Slot]
    shared: Tensor


class Swap:
    """Swaps a module's tensors and modes in place for the length of a ``with`` block.

    ``torch.func.functional_call`` does the same at several times the cost per call, and has no
    say over the modes.
    """

    def __init__(
        self,
        module: nn.Module,
        layout: Layout | None,
        written: Collection[str],
        in_training: Collection[nn.Module],
    ) -> None:
        """Forward may write to any buffer, and to the frozen parameters named in ``written``."""
        self._modules = [m for m in module.modules() if not isinstance(m, ScriptModule)]
        # The wrapper that torch.compile makes has the mode of what it wraps.
        modal = [part for part in self._modules if "training" in vars(part)]
        state, fixed = state_tensors(module, frozen=True), layout.fixed if layout else {}
        keys: dict[int, list[str]] = {}
        for key in fixed:
            keys.setdefault(id(state[key]), []).append(key)
        slots = _slots(self._modules)
        self._private: list[tuple[Slot, Any]] = []
        self._writable: list[_Writable] = []
        for identity, places in slots.items():
            (table, name), names = places[0], keys.get(identity, [])
            tensor = table[name]
            stand_in = (fixed[names[0]] if names else tensor).detach().to(tensor.device)
            if not isinstance(tensor, nn.Parameter) or any(key in written for key in names):
                self._writable.append(_Writable(names, places, stand_in))
                stand_in = stand_in.clone()
            vars(stand_in).update(_marks(tensor))
            self._private += [(place, stand_in) for place in places]
        self._variables = [slots[id(state[names[0]])] for names in layout.names] if layout else []
        self._marks = [_marks(table[name]) for (table, name), *_ in self._variables]
        self._eval = [change for part in modal for change in _eval_mode(part)]
        self._training = [
            change
            for part in modal
            for change in (
                [((vars(part), "training"), True)] if part in in_training else _eval_mode(part)
            )
        ]
        recurrent = [part for part in self._modules if isinstance(part, nn.RNNBase)]
        self._caches = [(vars(part), name) for part in recurrent for name in _RNN_CACHES]
        self._kernels = nullcontext if all(map(is_stock, recurrent)) else TrainableKernels

    @contextmanager
    def open(self, training: bool = False) -> Iterator[None]:
        """Put the module on private tensors, in eval mode but for the parts ``in_training``."""
        changes = self._private + (self._training if training else self._eval)
        slots = [slot for slot, _ in changes] + self._caches
        originals = [(slot, slot[0][slot[1]]) for slot in slots]
        attributes = [(vars(x), vars(x).copy(), len(x._parameters)) for x in self._modules]
        try:
            _assign(changes)
            if training:
                self.bind_buffers({})
            with self._kernels():
                yield
        finally:
            try:
                _assign(originals)
            except BaseException:
                _assign(originals)  # Ctrl-C in the middle of the first attempt.
                raise
            for now, before, count in attributes:
                # Forward may have given a weight a further name, which then is a parameter's.
                for name in list(now["_parameters"])[count:]:
                    del now["_parameters"][name]
                    now.update({name: before[name]} if name in before else {})
                _forget_activations(now, before)

    def bind(self, weights: Sequence[Tensor]) -> None:
        """Inside ``open``, make ``weights`` the trainable tensors, under all of their names."""
        for slots, marks, tensor in zip(self._variables, self._marks, weights, strict=True):
            tensor.__dict__.update(marks)
            for table, name in slots:
                table[name] = tensor

    def bind_buffers(self, own: Buffers) -> None:
        """Inside ``open``, put in copies of a member's buffers, and of the shared ones."""
        for keys, slots, shared in self._writable:
            tensor = (own.get(keys[0], shared) if keys else shared).to(shared.device, copy=True)
            _assign([(slot, tensor) for slot in slots])

    @property
    def bound_buffers(self) -> list[Tensor]:
        """Inside ``open``, the very tensors that forward may write to."""
        return [table[name] for _, ((table, name), *_), _ in self._writable]

    @bound_buffers.setter
    def bound_buffers(self, tensors: list[Tensor]) -> None:
        for (_, slots, _), tensor in zip(self._writable, tensors, strict=True):
            for table, name in slots:
                table[name] = tensor

    def own_buffers(self) -> Buffers:
        """Inside ``open``, return copies of the buffers that now differ from the shared ones."""
        own: Buffers = {}
        for keys, slots, shared in self._writable:
            table, name = slots[0]
            if keys and table[name] is not None and differ(table[name], shared):
                own |= dict.fromkeys(keys, table[name].detach().clone())
        return own


def differ(a: Tensor, b: Tensor) -> bool:
    """Compare two buffers, in which NaN equals NaN."""
    if a.shape != b.shape or a.dtype != b.dtype:
        return True
    a, b = a.to_dense(), b.to_dense()
    return not (torch.equal(a, b) or ((a == b) | (a.isnan() & b.isnan())).all())


def _slots(modules: list[nn.Module]) -> dict[int, list[Slot]]:
    """Return the places where each parameter and buffer is held, by its identity."""
    slots: dict[int, list[Slot]] = {}
    for part in modules:
        tables: list[dict[str, Any]] = [part._parameters, part._buffers]
        for table in tables:
            for name, tensor in table.items():
                if tensor is not None:
                    slots.setdefault(id(tensor), []).append((table, name))
    return slots


def _marks(tensor: Tensor) -> dict[str, Any]:
    """Return the attributes that let a stand-in pass for ``tensor``.

    They are the user's, such as one that exempts it from a penalty, and the one by which torch
    takes a tensor for an ``nn.Parameter``.
    """
    own = vars(tensor) if type(tensor) in (Tensor, nn.Parameter) else {}
    return own | ({"_is_param": True} if isinstance(tensor, nn.Parameter) else {})


def _assign(changes: list[tuple[Slot, Any]]) -> None:
    for (table, name), value in changes:
        table[name] = value


def _eval_mode(part: nn.Module) -> list[tuple[Slot, Any]]:
    if is_stock(part):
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


def own_buffers(state: Mapping[str, Tensor], shared: Mapping[str, Tensor]) -> Buffers:
    """Return copies of the entries in which a state dict differs from the ``shared`` ones."""
    theirs = {key: state[key].detach().to(tensor) for key, tensor in shared.items()}
    return {key: theirs[key].clone() for key in shared if differ(theirs[key], shared[key])}
