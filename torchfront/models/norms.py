"""Making buffers fit weights: batch normalisation's statistics above all."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from ..loading.batch import Batch
from ..loading.data import Data
from ..sets.member import Member
from .compiled import eagerly
from .function import Function
from .layout import Layout, state_tensors

_CALIBRATION_BATCHES = 32
# A mean over this many rows is off by 3 % of a standard deviation.
_STATISTICS_ROWS = 1024
# A running mean at torch's usual momentum keeps 0.5 % of its past after this many updates.
_SETTLING_PASSES = 50
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


def _norms(
    module: nn.Module, kind: type[_NormBase] = _BatchNorm
) -> Iterator[tuple[str, _NormBase]]:
    """Yield each norm that keeps statistics, under each of its state dict prefixes."""
    parts = [part for part in module.modules() if isinstance(part, kind)]
    owners = {id(part.running_mean): part for part in parts if part.running_mean is not None}
    for key, tensor in state_tensors(module).items() if owners else ():
        if id(tensor) in owners:
            yield key.removesuffix("running_mean"), owners[id(tensor)]


class Refit:
    """Brings a member's buffers up to date by forward passes in training mode.

    Averaged or interpolated weights never ran, so nothing else has seen their activations.
    """

    def __init__(self, function: Function, data: Data) -> None:
        self._function, self._data = function, data
        norms = dict(_norms(function.module, _NormBase)) if function.module is not None else {}
        self._momenta = {x: x.momentum for x in norms.values() if x in function.in_training}
        self._statistics = {prefix + name for prefix in norms for name in _STATISTICS}

    def passes(self, written: Collection[str]) -> int:
        """Return the number of batches that it takes to fit the ``written`` buffers."""
        if not written:
            return 0
        batches, rows = self._data.epoch_size
        needed = math.ceil(_STATISTICS_ROWS * batches / rows) if self._data.shuffles else batches
        settling = 0 if self._statistics.issuperset(written) else _SETTLING_PASSES
        return max(min(needed, batches), settling)

    def use_statistics_of(self, batch: Batch) -> None:
        """Inside ``function.open()``, let norms act as if they were fitted to this batch."""
        for norm in self._momenta:
            norm.training = batch.rows > 1 or self._data.loader is None  # A leftover row has none.

    def __call__(self, member: Member, seed: int) -> Member:
        """Return the member with buffers that fit. An epoch begins anew, so no row counts twice."""
        function, rows = self._function, 0
        if not (member.buffers or function.written):
            return member
        with self._data.epochs(seed) as batches, function.open(seed, training=True), eagerly():
            function.bind_buffers(member.buffers)
            leaves = function.loop.leaves(member.point.clone())
            try:
                for batch in islice(batches, self.passes({*member.buffers, *function.written})):
                    rows += batch.rows
                    for norm in self._momenta:
                        norm.momentum = batch.rows / rows  # This makes the plain mean over rows.
                    function.uncompiled(leaves, batch)
            finally:
                for norm, momentum in self._momenta.items():
                    norm.momentum = momentum
            return Member(member.point, function.own_buffers())


def untracked(module: nn.Module, state: Mapping[str, Tensor]) -> dict[str, _NormBase]:
    """Return, by prefix, the training-mode batch norms that in ``state`` have seen no data."""
    return {
        prefix: norm
        for prefix, norm in _norms(module)
        if norm.training and state[prefix + "num_batches_tracked"] == 0
    }


def calibrated(
    module: nn.Module, layout: Layout, function: Function, point: Tensor, data: Data
) -> Layout:
    """Measure, at ``point``, the statistics of the training-mode norms that have seen no data."""
    fresh = untracked(module, layout.fixed)
    if not fresh:
        return layout
    momenta = {norm: norm.momentum for norm in fresh.values()}
    batches = data.fixed_minibatches() if data.loader else data.batches()
    with function.open(), eagerly():
        try:
            for norm in momenta:
                norm.training, norm.momentum = True, None  # None is the plain mean over batches.
            for batch in islice(batches, _CALIBRATION_BATCHES):
                if batch.rows > 1 or not data.loader:
                    function(function.loop.leaves(point.clone()), batch)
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
            prefix + name for name in ("weight", "bias", *_STATISTICS)
        )
        if weight in state and bias in state and weight not in shared and bias not in shared:
            slope = state[weight] / torch.sqrt(state[variance] + norm.eps)
            result[weight] = slope * torch.sqrt(shared[variance].to(slope) + norm.eps)
            result[bias] = state[bias] + slope * (shared[mean].to(slope) - state[mean])
            result.update({key: shared[key] for key in (mean, variance, count)})
    return result
