"""Refusing work that cannot fit in memory, before the system kills the run."""

import math
import os
from functools import cache
from pathlib import Path

import torch

# An estimate: no accelerator has been measured.
_ACCELERATOR_WIDTH = 32
# Members that are kept only for the search's own use hold about this many weights in one set.
_SET_ELEMENTS, _SMALLEST_SET = 2**26, 12


def width(device: torch.device) -> int:
    """Return how many times the CPU's arithmetic a device does in the time that a call takes."""
    return 1 if device.type == "cpu" else _ACCELERATOR_WIDTH


def most_kept(n: int) -> int:
    """Return how many points of ``n`` variables the search may keep in one set."""
    return max(_SET_ELEMENTS // n, _SMALLEST_SET)


def device_memory(device: torch.device) -> float:
    """Return the device's total memory in bytes, or infinity where it is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), container_limit())
    return math.inf


@cache  # Reading it takes a millisecond, and a growing front asks often.
def container_limit(root: Path = Path("/")) -> float:
    """Return the tightest memory limit, in bytes, of this process's cgroups and their parents."""
    groups, files = root / "sys/fs/cgroup", set()
    lines = _text(root / "proc/self/cgroup").splitlines()
    for _, controllers, path in (line.split(":", 2) for line in [*lines, "0::/", "0:memory:/"]):
        for folder in (own := Path(path.lstrip("/")), *own.parents):
            if not controllers:
                files.add(groups / folder / "memory.max")
            elif "memory" in controllers.split(","):  # Version 1 of cgroups.
                files.add(groups / "memory" / folder / "memory.limit_in_bytes")
    limits = [int(text) for text in map(_text, files) if text.isdigit()]
    return min(limits, default=math.inf)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def require_memory(elements: float, like: torch.Tensor, what: str) -> None:
    needed, total = elements * like.element_size(), device_memory(like.device)
    if needed > total:
        raise MemoryError(
            f"{what} would need {needed / 1e9:.1f} GB, but {like.device} has {total / 1e9:.1f} GB; "
            "lower max_points or memory, or train fewer parameters"
        )
