"""The precision of our own algebra, whatever the device or the caller's autocast."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache

import torch
from torch import Tensor

_USERS: ContextVar[dict[str, torch.dtype] | None] = ContextVar("autocast", default=None)
HALF = (torch.float16, torch.bfloat16)
HALF_ADVICE = (
    "frozen layers may stay in half precision: make the trainable parameters and the losses "
    "float32 with float(), and cast between the layers or run under torch.autocast"
)
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@cache
def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, and some of Intel's GPUs do not either."""
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type != "mps"


def where_float64(tensor: Tensor) -> Tensor:
    """Return the tensor on a device that has float64: its own, or else the CPU."""
    return tensor if has_float64(tensor.device) else tensor.cpu()


def precise(tensor: Tensor) -> Tensor:
    return where_float64(tensor).double()


@contextmanager
def without_autocast() -> Iterator[None]:
    """Turn the caller's autocast off, except within ``users_autocast``."""
    kinds = [kind for kind in _AUTOCAST_DEVICES if torch.is_autocast_enabled(kind)]
    with ExitStack() as stack:
        stack.callback(_USERS.reset, _USERS.set({k: torch.get_autocast_dtype(k) for k in kinds}))
        for kind in kinds:
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def user_autocasts() -> bool:
    return bool(_USERS.get())


def users_autocast() -> AbstractContextManager[object]:
    if not (dtypes := _USERS.get()):
        return nullcontext()
    stack = ExitStack()
    for kind, dtype in dtypes.items():
        # The cache would keep a cast of weights that we go on to change in place.
        stack.enter_context(torch.autocast(kind, dtype, cache_enabled=False))
    return stack
