"""The weights at which training starts, and each weight's scale, the unit of the learning rate."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import to_host
from ..evaluation.problem import CountedProblem
from ..models.function import Function
from ..sets.member import Member
from .calibration import Calibration, Linearisation

# The scale of a tensor that starts at zero: that of a usual initialiser. For a matrix it is the
# first number over the root of the fan-in, and for a vector the second.
_USUAL_GAIN, _USUAL_ENTRY = 0.3, 0.1
# A small tensor's scale is raised until noise of that size would change every objective by the
# first share of its value. A tensor of zeros goes up to the second share. That also caps a vector's
# scale, since large entries there may be a mere offset.
_NOTICEABLE, _LARGEST_EFFECT = 0.01, 0.3
# A vector of equal entries, such as a norm's gain, has no spread. Its scale is this share of them.
_LEVEL = 0.15


class Origin(NamedTuple):
    point: Tensor
    scales: Tensor
    """``[n]``, all positive."""
    heads: list[int]
    """The places of the last layers' tensors, if we may scale them."""


def find_origins(problem: CountedProblem, member: Member, calibrates: bool) -> list[Origin]:
    """Measure on one batch. The first point is the member's own unless that is far out of scale.

    A head that was fitted on fixed features may be so large that training the features under it
    overfits at once. There is then a second origin, with a smaller head.
    """
    function, calibration = problem.function, Calibration(problem, member.buffers)
    current = calibration.at(member.point, torch.ones_like(member.point))
    # Calibration would move weights that bounds or gradient hooks are meant to hold in place.
    if not (calibrates and function.layout and problem.box.is_open) or function.has_hooks:
        return [Origin(member.point, _scales(function, current), [])]
    shrunk = calibration.shrunk(current)
    current = calibration.shifted(shrunk)
    scales = _scales(function, current._replace(point=shrunk.point))  # Without the bias shifts.
    heads = [i for layer in calibration.heads(current) for i in layer]
    origins = [Origin(current.point, calibration.enlarged(current, scales), heads)]
    if smaller := calibration.with_small_heads(current):
        origins.append(Origin(smaller.point, _scales(function, smaller), heads))
    return origins


def _scales(function: Function, current: Linearisation) -> Tensor:
    """Give each tensor the size of its entries, or more if it is too small to matter.

    Size alone cannot tell that: a layer may be small because its inputs, or the next layer, are
    large. So a tensor is raised towards the usual size only until it would affect the values.
    """
    scales, values = current.factors.clone(), np.abs(current.values)
    tensors = function.split(current.point / current.factors)
    slopes = (current.jacobian * current.factors).split([x.numel() for x in tensors], dim=1)
    before, own = tensors[0], 0.0  # A bias has at least the scale of the matrix before it.
    for scale, tensor, slope in zip(function.split(scales), tensors, slopes, strict=True):
        if tensor.numel() == 0:
            continue
        norms = to_host(torch.linalg.vector_norm(slope, dim=1))
        usable = (norms > 0) & (values > 0) & np.isfinite(norms + values)
        # The size of the noise that would change each objective by its whole value.
        noises = values[usable] / norms[usable] if usable.any() else np.array([np.inf])
        spread, level = float(tensor.std(correction=0)), float(tensor.mean().abs())
        if tensor.ndim > 1:
            own, usual = math.hypot(spread, level), _USUAL_GAIN / tensor[0].numel() ** 0.5
        else:
            layer = own if before.ndim > 1 and before.shape[:1] == tensor.shape else 0.0
            own = min(max(spread, _LEVEL * level, layer), _LARGEST_EFFECT * noises.min())
            usual = _USUAL_ENTRY
        effect = _NOTICEABLE if tensor.any() else _LARGEST_EFFECT
        scale *= max(own, min(usual, effect * noises.max()))
        before = tensor
    return scales.clamp_(min=torch.finfo(scales.dtype).tiny)
