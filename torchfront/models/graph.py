"""What the autograd graph of the user's outputs shows."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..base.warn import warn


def nodes_behind(outputs: Iterable[Tensor]) -> Iterator[Any]:
    """Yield each node that a gradient of the ``outputs`` passes through, once."""
    seen, waiting = set(), [output.grad_fn for output in outputs]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            yield node


def warn_of_float16(outputs: Iterable[Tensor]) -> None:
    """The graph also shows an autocast inside forward, and frozen layers in float16."""
    gradients = (x for node in nodes_behind(outputs) for x in getattr(node, "_input_metadata", ()))
    if any(gradient.dtype == torch.float16 for gradient in gradients):
        warn(
            "the objectives' gradients pass through float16, where small ones become 0, and "
            "torchfront does no loss scaling; use bfloat16, as in "
            'torch.autocast("cuda", torch.bfloat16), or float32'
        )
