"""Type names for the host side: points stay torch tensors, while set logic runs on NumPy."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def as_numpy(tensor: Tensor) -> np.ndarray:
    """Return an array of the tensor's own dtype; float32 for bfloat16, which NumPy lacks."""
    return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy(force=True)


def to_host(tensor: Tensor) -> Floats:
    """Copy a tensor to a float64 array, in one transfer."""
    return as_numpy(tensor).astype(np.float64)


def copied_rows(tensor: Tensor) -> list[Tensor]:
    """Return each row as a tensor of its own, since a view would keep all the others in memory."""
    return [row.clone() for row in tensor.unbind()]


def as_index(rows: np.ndarray, device: torch.device) -> Tensor:
    """Return an int64 tensor, which torch asks for where NumPy's default may be int32."""
    return torch.from_numpy(np.ascontiguousarray(rows, dtype=np.int64)).to(device)


def from_host(array: Floats, like: Tensor) -> Tensor:
    """Return an array as a tensor of the dtype and on the device of ``like``, in one transfer."""
    return torch.from_numpy(array).to(like.dtype).to(like.device)
