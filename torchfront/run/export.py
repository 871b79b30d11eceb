"""From a run's members to the ``Front`` that users get."""

import numpy as np
import torch

from ..base.arrays import Floats
from ..front import Front
from ..sets.population import Population
from .parts import Parts


def as_front(
    members: Population, parts: Parts, held_out: bool, loss_weights: Floats | None
) -> Front:
    """Return a copy in the user's signs, with metrics on the rows that the values are of."""
    function, outputs = parts.problem.function, parts.problem.function.outputs
    members = members.rows(np.lexsort(members.values.T[::-1]))
    points = torch.stack([member.point for member in members.members])
    return Front(
        points,
        points.new_tensor(outputs.signs * members.values, dtype=function.dtype),
        function.names,
        maximize=outputs.maximize + outputs.higher,
        metrics={
            name: points.new_tensor(part, dtype=function.dtype)
            for name, part in parts.all_rows(held_out).meter(members).items()
        },
        constraints={
            name: points.new_tensor(part, dtype=function.dtype)
            for name, part in outputs.constraints.by_name(members.constraints).items()
        },
        _layout=function.layout,
        _buffers=[member.buffers for member in members.members],
        _loss_weights=loss_weights,
        _seen=parts.fingerprints,
        _rows=_rows(parts, held_out),
    )


def _rows(parts: Parts, held_out: bool) -> str | None:
    if held_out and parts.validation:
        return "validation"
    data = parts.problem.data
    return "training" if data.loader or len(data.tensors.content) else None
