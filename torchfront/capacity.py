"""Refusing work that cannot fit in memory, before the system kills the run."""

import math
import os

import torch


def device_memory(device: torch.device) -> float:
    """Return the device's total memory in bytes, or infinity where it is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def require_memory(elements: int, like: torch.Tensor, what: str) -> None:
    needed, total = elements * like.element_size(), device_memory(like.device)
    if needed > total:
        raise MemoryError(
            f"{what} would need {needed / 1e9:.1f} GB, but {like.device} has {total / 1e9:.1f} GB; "
            "lower max_points or memory, or train fewer parameters"
        )
