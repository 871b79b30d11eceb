"""Where stochastic training sets out, and each weight's scale, of which its steps are a share."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import to_host
from ..evaluation.problem import CountedProblem
from ..models.function import Function
from ..sets.member import Member
from .calibration import Calibration, Probe

# What a tensor that starts at zero is taken to grow to: over the root of its fan-in for a matrix.
_USUAL_GAIN, _USUAL_ENTRY = 0.3, 0.1
# A tensor is too small to matter until noise of its size changes all objectives by the first share.
# The second is too much: it bounds a tensor of zeros, and a vector, which may hold an offset.
_FELT, _OVERWHELMING = 0.01, 0.3
# A vector of equal entries, such as a norm's gain or a lone scalar, has this share of their level.
_LEVEL = 0.15


class Origin(NamedTuple):
    point: Tensor
    scales: Tensor
    """``[n]``, all positive."""


def find_origin(problem: CountedProblem, member: Member) -> Origin:
    """Measure on one batch. The point is the member's own unless that is far out of scale."""
    function, calibration = problem.function, Calibration(problem, member.buffers)
    probe = calibration.probe(member.point, torch.ones_like(member.point))
    # Bounds and hooks say where weights may go.
    if function.layout is None or not problem.box.is_open or function.has_hooks:
        return Origin(member.point, _scales(function, probe))
    shrunk = calibration.shrunk(probe)
    probe = calibration.shifted(shrunk)
    scales = _scales(function, probe._replace(point=shrunk.point))  # An offset is no scale.
    return Origin(probe.point, calibration.stretched(probe, scales))


def _scales(function: Function, probe: Probe) -> Tensor:
    """Give each tensor the size of its entries, or more if it is too small to matter.

    Size alone cannot tell that: a layer may be small because its inputs, or the next layer, are
    large. So a tensor is raised towards the usual size only until the objectives would feel it.
    """
    scales, values = probe.factors.clone(), np.abs(probe.values)
    tensors = function.split(probe.point / probe.factors)
    slopes = (probe.jacobian * probe.factors).split([x.numel() for x in tensors], dim=1)
    before, own = tensors[0], 0.0  # A bias has at least the scale of the matrix before it.
    for scale, tensor, slope in zip(function.split(scales), tensors, slopes, strict=True):
        if tensor.numel() == 0:
            continue
        norms = to_host(torch.linalg.vector_norm(slope, dim=1))
        telling = (norms > 0) & (values > 0) & np.isfinite(norms + values)
        # The size of the noise that would change each objective by its whole value.
        noises = values[telling] / norms[telling] if telling.any() else np.array([np.inf])
        spread, level = float(tensor.std(correction=0)), float(tensor.mean().abs())
        if tensor.ndim > 1:
            own, usual = math.hypot(spread, level), _USUAL_GAIN / tensor[0].numel() ** 0.5
        else:
            layer = own if before.ndim > 1 and before.shape[:1] == tensor.shape else 0.0
            own = min(max(spread, _LEVEL * level, layer), _OVERWHELMING * noises.min())
            usual = _USUAL_ENTRY
        felt = _FELT if tensor.any() else _OVERWHELMING
        scale *= max(own, min(usual, felt * noises.max()))
        before = tensor
    return scales.clamp_(min=torch.finfo(scales.dtype).tiny)
