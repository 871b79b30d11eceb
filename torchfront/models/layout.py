"""How a module's weights map to a flat point, and back to a state dict."""

import copy
import hashlib
import math
import reprlib
from collections.abc import Collection, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..base.box import Box
from ..objectives import Objectives


@dataclass(frozen=True)
class Layout:
    """The trainable tensors in point order, and the rest of the state that members share."""

    names: list[list[str]]
    """The state dict keys of each trainable tensor: several for tied weights."""
    shapes: list[list[int]]
    fixed: dict[str, Tensor]
    """Private copies of the frozen parameters and the buffers, by state dict key."""
    loss_keys: tuple[str, ...] = ()
    """The last ``names``, which are parameters of a loss module and in no model's state dict."""
    left_out: dict[str, tuple[list[int], str]] = field(default_factory=dict)
    """The shape and the checksum of each frozen parameter that files do without.

    After loading, ``fixed`` lacks them until ``with_frozen`` has found them in a model.
    """

    @classmethod
    def of(cls, module: nn.Module) -> "Layout":
        trainable: dict[int, list[str]] = {}
        copies: dict[int, Tensor] = {}
        shapes, fixed = [], {}
        for key, tensor in state_tensors(module).items():
            if nn.parameter.is_lazy(tensor):
                raise ValueError(f"{key!r} is uninitialised; call the lazy module once first")
            if isinstance(tensor, nn.Parameter) and tensor.requires_grad:
                if id(tensor) not in trainable:
                    shapes.append(list(tensor.shape))
                trainable.setdefault(id(tensor), []).append(key)
            else:
                fixed[key] = copies.setdefault(id(tensor), tensor.detach().clone())
        if not trainable:
            raise ValueError(
                f"{type(module).__name__} has no trainable parameters; unfreeze some, "
                "or pass x0= to optimize over the first argument of forward"
            )
        return cls(list(trainable.values()), shapes, fixed, tuple(loss_parameters(module)))

    @classmethod
    def decode(cls, content: Mapping[str, Any], device: torch.device) -> "Layout":
        fixed = {key: tensor.to(device, copy=True) for key, tensor in content["fixed"].items()}
        names, shapes = copy.deepcopy((content["names"], content["shapes"]))
        left_out = {key: (list(x), str(y)) for key, (x, y) in content.get("left_out", {}).items()}
        return cls(names, shapes, fixed, tuple(content.get("loss_keys", ())), left_out)

    def encode(self) -> dict[str, Any]:
        fixed = {key: tensor for key, tensor in self.fixed.items() if key not in self.left_out}
        content = {"names": self.names, "shapes": self.shapes, "fixed": fixed}
        return copy.deepcopy(
            content | {"loss_keys": list(self.loss_keys), "left_out": self.left_out}
        )

    def leaving_out_frozen(self, module: nn.Module, written: Collection[str]) -> "Layout":
        """Keep out of files the frozen parameters that ``module`` can supply again."""
        state, left_out = state_tensors(module), {}
        for key, tensor in self.fixed.items():
            frozen = isinstance(state[key], nn.Parameter) and key not in written
            if frozen and (checksum := _checksum(tensor)) == _checksum(state[key]):
                left_out[key] = list(tensor.shape), checksum
        return replace(self, left_out=left_out)

    def with_frozen(self, state: Mapping[str, Tensor], label: str) -> "Layout":
        """Take from a model's ``state`` what a file left out, or raise a ValueError."""
        missing = [key for key in self.left_out if key not in self.fixed]
        if not missing:
            return self
        if other := [
            x for x in missing if x not in state or _checksum(state[x]) != self.left_out[x][1]
        ]:
            raise ValueError(
                f"{label} was saved with save_frozen=False, and the model's frozen parameters "
                f"{reprlib.repr(other)} are not those that it was trained on; load the same base "
                "weights, in the same dtype, into the model first"
            )
        return replace(self, fixed=self.fixed | {key: state[key].detach() for key in missing})

    @property
    def model_size(self) -> int:
        """The number of variables that are not the loss's."""
        return sum(self.sizes[: len(self.names) - len(self.loss_keys)])

    def without_loss(self) -> "Layout":
        count = len(self.names) - len(self.loss_keys)
        return replace(self, names=self.names[:count], shapes=self.shapes[:count], loss_keys=())

    def fits_loss_of(self, module: nn.Module) -> bool:
        shapes = self.shape_by_key()
        theirs = {key: list(x.shape) for key, x in loss_parameters(module, frozen=True).items()}
        return all(theirs.get(key) == shapes[key] for key in self.loss_keys)

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def split(self, point: Tensor) -> list[Tensor]:
        """Return views of ``point [n]`` in the shapes of the trainable tensors."""
        pieces = point.split_with_sizes(self.sizes)
        pairs = zip(pieces, self.shapes, strict=True)
        return [piece if len(shape) == 1 else piece.view(shape) for piece, shape in pairs]

    def flatten(self, state: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([state[keys[0]].detach().flatten() for keys in self.names])

    def state_dict(self, point: Tensor) -> dict[str, Tensor]:
        """Return a whole state dict that shares no memory with ``point``."""
        state = {key: tensor.clone() for key, tensor in self.fixed.items()}
        for keys, piece in zip(self.names, self.split(point), strict=True):
            state.update(dict.fromkeys(keys, piece.clone()))
        return state

    def shape_by_key(self) -> dict[str, list[int]]:
        shapes = {key: shape for key, (shape, _) in self.left_out.items()}
        shapes |= {key: list(tensor.shape) for key, tensor in self.fixed.items()}
        for keys, shape in zip(self.names, self.shapes, strict=True):
            shapes.update(dict.fromkeys(keys, shape))
        return shapes

    def require_fit(self, state: Mapping[str, Any], label: str) -> None:
        """Raise a ValueError that names the first entry in which ``state`` has another shape."""
        theirs = {key: list(x.shape) for key, x in state.items() if isinstance(x, Tensor)}
        require_same_shapes(self.without_loss().shape_by_key(), theirs, label)

    def box(self, bounds: Any, like: Tensor) -> Box:
        """Read bounds that are a pair for the whole point, or a dict of pairs by parameter name."""
        if not isinstance(bounds, Mapping):
            if not (self.loss_keys and _fits(bounds, self.model_size)):
                return Box.parse(bounds, like)
            # Bounds as long as the model leave its loss free.
            box, rest = Box.parse(bounds, like[: self.model_size]), (0, len(like) - self.model_size)
            return Box(
                F.pad(box.lower, rest, value=-math.inf), F.pad(box.upper, rest, value=math.inf)
            )
        known = [key for keys in self.names for key in keys]
        if unknown := [name for name in bounds if name not in known]:
            raise ValueError(f"bounds name unknown or frozen parameters {unknown}; known: {known}")
        lower, upper = [], []
        for keys, piece in zip(self.names, self.split(like), strict=True):
            boxes = [Box.parse(bounds.get(key), piece, f"the bounds of {key!r}") for key in keys]
            lower.append(torch.stack([box.lower for box in boxes]).amax(0))
            upper.append(torch.stack([box.upper for box in boxes]).amin(0))
        return Box.parse((torch.cat(lower), torch.cat(upper)), like)


def _checksum(tensor: Tensor) -> str:
    bits = tensor.detach().cpu().to_dense().contiguous().view(-1).view(torch.uint8)
    return f"{tensor.dtype} {hashlib.sha256(bits.numpy().data).hexdigest()}"


def _fits(bounds: Any, size: int) -> bool:
    """Whether a side of ``bounds`` is a vector of this size."""
    with suppress(TypeError):
        return any(
            getattr(side, "ndim", 1) and isinstance(side, Sized) and len(side) == size
            for side in bounds
        )
    return False


def state_tensors(module: nn.Module, frozen: bool = False) -> dict[str, Tensor]:
    """Return the module's own parameter and buffer objects by state dict key, and its loss's."""
    state = module.state_dict(keep_vars=True)
    tensors = {key: tensor for key, tensor in state.items() if isinstance(tensor, Tensor)}
    return tensors | loss_parameters(module, frozen)


def loss_parameters(module: nn.Module, frozen: bool = False) -> dict[str, Tensor]:
    """Return the trainable parameters of each ``Objectives``' loss; with ``frozen``, all."""
    found: dict[str, Tensor] = {}
    for path, part in module.named_modules():
        if isinstance(part, Objectives) and isinstance(part.fn, nn.Module):
            known = {id(x) for x in (*module.state_dict(keep_vars=True).values(), *found.values())}
            for key, parameter in part.fn.named_parameters(f"{path}.fn".lstrip(".")):
                if id(parameter) not in known and (frozen or parameter.requires_grad):
                    found[key] = parameter
    if found and (taken := sorted(found.keys() & module.state_dict().keys())):
        raise ValueError(f"the model and its loss both have parameters named {taken}; rename one")
    return found


def read_buffers(
    stored: Any, count: int, layout: Layout | None, device: torch.device
) -> list[dict[str, Tensor]]:
    """Copy the members' own buffers from a file, or raise a ValueError."""
    known = layout.fixed.keys() if layout else set()
    if len(stored) != count or not all(own.keys() <= known for own in stored):
        raise ValueError("the buffers do not belong to these members")
    return [{key: tensor.to(device, copy=True) for key, tensor in own.items()} for own in stored]


def parameter_keys(module: nn.Module) -> set[str]:
    return {key for key, x in state_tensors(module).items() if isinstance(x, nn.Parameter)}


def require_same_shapes(
    expected: Mapping[str, list[int]], got: Mapping[str, list[int]], label: str
) -> None:
    for key in {**expected, **got}:
        if key not in got:
            raise ValueError(f"{label} belongs to a model of another shape: it lacks {key!r}")
        if key not in expected:
            raise ValueError(f"{label} belongs to a model of another shape: {key!r} is extra")
        if expected[key] != got[key]:
            raise ValueError(
                f"{label} belongs to a model of another shape: "
                f"{key!r} has shape {got[key]}, expected {expected[key]}"
            )
