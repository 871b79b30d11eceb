"""Modules and functions that the user has put through ``torch.compile``."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import nn


def unwrapped(objectives: Any) -> Any:
    """Return the module inside the wrapper that ``torch.compile`` makes, and else the argument."""
    modules = objectives._modules if isinstance(objectives, nn.Module) else {}
    return modules.get("_orig_mod", objectives)


def eagerly() -> AbstractContextManager[object]:
    """Run compiled code as it is written, so that our hooks on it are not compiled along."""
    in_use = "torch._dynamo" in sys.modules  # Importing it takes seconds.
    return torch.compiler.set_stance("force_eager") if in_use else nullcontext()
