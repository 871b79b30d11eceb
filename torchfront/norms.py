"""Batch normalisation on statistics that stay fixed, and are the same for all members."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from .data import Data
from .function import Function
from .layout import Layout, state_tensors

_CALIBRATION_BATCHES = 32


def _norms(module: nn.Module) -> Iterator[tuple[str, _BatchNorm]]:
    """Yield each batch norm that keeps statistics, under each of its state dict prefixes."""
    parts = [part for part in module.modules() if isinstance(part, _BatchNorm)]
    owners = {id(part.running_mean): part for part in parts if part.running_mean is not None}
    for key, tensor in state_tensors(module).items() if owners else ():
        if id(tensor) in owners:
            yield key.removesuffix("running_mean"), owners[id(tensor)]


def calibrated(
    module: nn.Module, layout: Layout, function: Function, point: Tensor, data: Data
) -> Layout:
    """Measure, at ``point``, the statistics of the training-mode norms that have seen no data."""
    fresh = {
        prefix: norm
        for prefix, norm in _norms(module)
        if norm.training and layout.fixed[prefix + "num_batches_tracked"] == 0
    }
    if not fresh:
        return layout
    momenta = {norm: norm.momentum for norm in fresh.values()}
    with data.batches() as batches, function.open():
        try:
            for norm in momenta:
                norm.training, norm.momentum = True, None  # None is the plain mean over batches.
            for batch in islice(batches, _CALIBRATION_BATCHES):
                if batch.rows > 1 or not data.in_batches:
                    function(
                        [piece.requires_grad_() for piece in layout.split(point.clone())], batch
                    )
        finally:
            for norm, momentum in momenta.items():
                norm.momentum = momentum
        measured = {
            prefix + name: buffer.detach().clone()
            for prefix, norm in fresh.items()
            for name, buffer in norm.named_buffers(recurse=False)
        }
    return replace(layout, fixed=layout.fixed | measured)


def rebase_norms(
    module: nn.Module, state: Mapping[str, Tensor], shared: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return a state that computes the same in eval mode, but on the ``shared`` statistics."""
    result = dict(state)
    for prefix, norm in _norms(module):
        weight, bias, mean, variance, count = (
            prefix + name
            for name in ("weight", "bias", "running_mean", "running_var", "num_batches_tracked")
        )
        if weight in state and bias in state and weight not in shared and bias not in shared:
            slope = state[weight] / torch.sqrt(state[variance] + norm.eps)
            result[weight] = slope * torch.sqrt(shared[variance].to(slope) + norm.eps)
            result[bias] = state[bias] + slope * (shared[mean].to(slope) - state[mean])
            result.update({key: shared[key] for key in (mean, variance, count)})
    return result
