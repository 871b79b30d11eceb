"""Type names for the host side: points stay torch tensors, while set logic runs on NumPy."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def to_host(tensor: Tensor) -> Floats:
    """Copy a tensor to a float64 array, in one transfer."""
    return tensor.detach().cpu().numpy().astype(np.float64)
