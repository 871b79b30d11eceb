"""Faults in the objectives that would otherwise give a wrong front without a word."""

import warnings

import numpy as np
import torch
from torch import Tensor

from .arrays import from_host
from .backends import Loop
from .box import Box
from .data import Batch, Data, map_tensors
from .function import Function
from .objectives import as_vector


def require_no_side_doors(function: Function, point: Tensor, data: Data) -> None:
    """Refuse objectives that edit their data, or that hold on to the module's own parameters."""
    function.require_autograd()
    copies: list[Tensor] = []

    def copied(tensor: Tensor) -> Tensor:
        copies.append(tensor.detach().clone().requires_grad_(tensor.requires_grad))
        return copies[-1]

    first = data.first()
    batch = first._replace(content=map_tensors(copied, first.content))
    versions = [copy._version for copy in copies]
    with function.open():
        output = as_vector(
            function([x.requires_grad_() for x in function.split(point.clone())], batch)
        )
    if not data.fresh and versions != [copy._version for copy in copies]:
        raise ValueError(
            "the objectives change their data in place, so no two evaluations would agree; "
            "write x = x - 1 rather than x -= 1"
        )
    module = function.module
    if module is None or not output.requires_grad:
        return
    own = {name: p for name, p in module.named_parameters() if p.requires_grad}
    ones = torch.ones_like(output)
    reached = torch.autograd.grad(output, list(own.values()), ones, allow_unused=True)
    if stale := [name for name, grad in zip(own, reached, strict=True) if grad is not None]:
        raise ValueError(
            f"the objectives use {stale} through a reference taken earlier, which does not follow "
            "a member's weights; read parameters from the module inside forward, and detach() "
            "copies that are meant to stay fixed"
        )


def warn_unless_repeatable(function: Function, point: Tensor, data: Data) -> None:
    values = []
    for _ in range(2):
        batch = data.first()
        with function.open():
            values.append(Loop(function).values(point[None], batch))
    if not torch.allclose(values[0], values[1], rtol=1e-4, atol=0, equal_nan=True):
        warnings.warn(
            "two evaluations of one point differ, so the front will hold lucky draws; torchfront "
            "cannot seed persistent workers or private generators",
            stacklevel=4,
        )


def require_gradients(
    function: Function, point: Tensor, batch: Batch, box: Box, training: bool
) -> None:
    """Refuse an objective that changes with the variables but has no gradient.

    A constant objective has none either, so a second point tells the two apart.
    """
    loop = Loop(function)
    with function.open(training=training):
        flat = (loop.jacobians(point[None], batch.copy())[0] == 0).all(1)
        if not flat.any():
            return
        noise = from_host(np.random.default_rng(0).standard_normal(len(point)), point)
        reach = (point.abs() + 0.1).minimum(box.upper - box.lower) / 4
        pair = torch.stack([point, box.clamp(point + reach * noise)])
        flat &= (loop.jacobians(pair[1:], batch.copy())[0] == 0).all(1)
        values = torch.cat([loop.values(row[None], batch.copy()) for row in pair])
    for j in (flat & (values[0] != values[1]) & values.isfinite().all(0)).nonzero()[:, 0].tolist():
        raise ValueError(
            f"objective {function.names[j]!r} is cut off from the autograd graph: it changes with "
            "the variables but has no gradient; look for detach(), item(), no_grad(), NumPy "
            "or argmax on its way"
        )
