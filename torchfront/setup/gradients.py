"""Refusing an output that changes with the variables but has no gradient, as an accuracy does."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import numpy as np
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, to_host
from ..base.attempts import attempt
from ..base.box import Box
from ..evaluation.probe import differ
from ..loading.batch import Batch
from ..models.function import Function
from ..models.loop import Loop
from ..run.parts import Parts
from ..run.state import State

# How far from the start the trial points lie, as shares of its own size.
_DISTANCES, _BISECTIONS = (0.25, 1.0, 4.0), 12
# A minibatch may lack the rows that give an objective its gradient.
_MOST_BATCHES, _MOST_MEMBERS = 100, 3


def require_gradients(
    function: Function, point: Tensor, batch: Batch, box: Box, training: bool
) -> Indices:
    """Return the objectives that have no gradient, but may be constants for all that was seen."""
    loop, sample = function.loop, function.outputs.sample
    with function.open(training=training, columns=sample):
        flat, jumping = _flat(loop, point, [batch]), list[int]()

        def compare(other: Tensor) -> None:
            flat[:] &= _flat(loop, other, [batch])
            a, b = (_values(loop, x, batch) for x in (point, other))
            for j in np.flatnonzero(flat & (a != b) & np.isfinite(a + b)).tolist():
                flat[j] = _jumps(loop, point, other, batch, j)
                jumping.extend([sample[j]] if flat[j] else [])

        for share in _DISTANCES:
            if flat.any() and not jumping:
                attempt(partial(compare, box.nearby(point, share)))  # It may be undefined there.
    if jumping:
        raise _refusal(function, jumping[0])
    return sample[flat & (sample < len(function.names))]


class FlatObjectives:
    """Watches those that looked constant. An exact-match rate is 0 until a model has learnt."""

    def __init__(self, parts: Parts, state: State) -> None:
        self._watched, self._start = set(parts.flat.tolist()), state.result_values[0]

    def check(self, parts: Parts, state: State) -> None:
        function, values = parts.problem.function, state.result_values
        for j in sorted(self._watched):
            moved = np.unique(values[:, j], return_index=True)[1]
            if len(moved := moved[differ(values[moved, j], self._start[j])]) == 0:
                continue
            for point, buffers in state.result_rows(moved[-_MOST_MEMBERS:]).members:
                with parts.problem.data.epoch(1) as epoch, function.open(1, parts.stochastic):
                    function.bind_buffers(buffers)
                    batches = islice(parts.problem.data.usable(epoch), _MOST_BATCHES)
                    if not _flat(function.loop, point, batches, j)[0]:
                        break
            else:
                raise _refusal(function, j)
            self._watched.remove(j)


def _jumps(loop: Loop, near: Tensor, far: Tensor, batch: Batch, j: int) -> bool:
    """Bisect a change of output ``j``. One that is clamped has a slope somewhere in between."""
    level = _values(loop, near, batch)[j]
    for _ in range(_BISECTIONS):
        if not _flat(loop, middle := (near + far) / 2, [batch], j)[0]:
            return False
        near, far = (middle, far) if _values(loop, middle, batch)[j] == level else (near, middle)
    return True


def _values(loop: Loop, point: Tensor, batch: Batch) -> Floats:
    return to_host(loop.values(point[None], batch.copy()))[0]


def _flat(loop: Loop, point: Tensor, batches: Iterable[Batch], only: int | None = None) -> Mask:
    """Mark the outputs, or the ``only`` one, whose gradient is zero on all ``batches``."""
    flat = np.ones(1, dtype=bool)
    for batch in batches:
        rows = loop.jacobians(point[None], batch.copy())[0]
        flat = flat & (to_host((rows == 0).all(1)) > 0)[slice(None) if only is None else [only]]
        if not flat.any():
            break
    return flat


def _refusal(function: Function, j: int) -> ValueError:
    name, objective = function.outputs.labels[j], j < len(function.names)
    return ValueError(
        f"{'objective' if objective else 'the constraint'} {name!r} is cut off from the autograd "
        "graph: it changes with the variables but has no gradient; look for detach(), item(), "
        "no_grad(), NumPy or argmax on its way, or only report it, with "
        f"metrics=[{name!r}]"
    )
