"""The precision of our own algebra, whatever the device, the caller's autocast or TF32."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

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
    """Turn the caller's autocast off, except within ``users_autocast``, and TF32 throughout."""
    kinds = [kind for kind in _AUTOCAST_DEVICES if torch.is_autocast_enabled(kind)]
    with ExitStack() as stack:
        # Within another such block, the caller's autocast is off already.
        users = (_USERS.get() or {}) | {kind: torch.get_autocast_dtype(kind) for kind in kinds}
        stack.callback(_USERS.reset, _USERS.set(users))
        for kind in kinds:
            stack.enter_context(torch.autocast(kind, enabled=False))
        _turn_off_tf32(stack)
        yield


def _turn_off_tf32(restoring: ExitStack) -> None:
    """TF32 keeps three digits of each input, too few for line searches and probes.

    cuDNN uses it by default. torch has older and newer switches, and refuses to read the older ones
    while they disagree with the newer, so both are set.
    """
    cudnn, newer = torch.backends.cudnn, _newer_switches()
    for switch in newer:
        restoring.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
    with suppress(RuntimeError):
        if cudnn.allow_tf32:
            restoring.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False
    with suppress(RuntimeError):
        if (level := torch.get_float32_matmul_precision()) != "highest":
            restoring.callback(torch.set_float32_matmul_precision, level)
            torch.set_float32_matmul_precision("highest")
    for switch in newer:
        if switch.fp32_precision != "none":
            switch.fp32_precision = "ieee"


@cache
def _newer_switches() -> list[Any]:
    backends: Any = torch.backends
    if not hasattr(backends.cudnn, "conv"):
        return []
    # torch 2.9 warns at the first use of an older switch, which the user did not ask for.
    with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
        torch.get_float32_matmul_precision()
    return [backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul]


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
