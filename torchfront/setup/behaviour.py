"""Finding out, by running it, whether a model does more in training than compute a function."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.box import Box
from ..base.randomness import Noise
from ..base.warn import warn
from ..loading.batch import Batch
from ..models.function import Function

# Beyond the rounding by which two kernels for one layer may differ.
_TOLERANCE = 1e-4


class _Call(NamedTuple):
    values: Floats
    written: set[str]
    drawn: set[str]
    """The libraries whose generators moved."""
    noise: Noise
    """The generators afterwards."""


def observe(function: Function, point: Tensor, batch: Batch, box: Box) -> list[str]:
    """Tell ``function`` what to expect of forward, and return what rules out eval-mode training."""
    function.expect(function.layout.fixed if function.layout else (), host_noise=True)
    trains = True
    first = scored = _call(function, point, batch, training=False)
    if function.in_training:
        try:
            first = _call(function, point, batch, training=True)
        except Exception as error:
            trains = False
            warn(
                f"the objectives fail in training mode ({type(error).__name__}: {error}), so the "
                "model is trained in eval mode; call its eval() if that is what you want",
            )
    # A forward that seeds a generator itself leaves it in one state, whatever it found.
    noisy = first.drawn and first.drawn & first.noise.differences(
        _call(function, point, batch, trains, seed=2).noise
    )
    found = ["draws noise"] if noisy else []
    found += ["writes buffers"] if first.written else []
    if not found and trains and first is not scored:
        modal = _differ(first.values, scored.values) or _disagree_nearby(
            function, point, batch, box
        )
        found += ["depends on the training mode"] if modal else []
    drawn, function.noisy = first.drawn | scored.drawn, bool(scored.drawn)
    function.expect(first.written | scored.written, bool(drawn - {"torch"}), trains)
    return found


def _call(function: Function, point: Tensor, batch: Batch, training: bool, seed: int = 1) -> _Call:
    with function.open(noise=seed, training=training):
        function.bind_buffers({})
        before = Noise(point.device, host=True)
        values = to_host(function.loop.values(point[None], batch.copy()))
        after = Noise(point.device, host=True)
        written = set(function.own_buffers())
    return _Call(values[0], written, before.differences(after), after)


def _disagree_nearby(function: Function, point: Tensor, batch: Batch, box: Box) -> bool:
    """Compare gradients too, off the start, where a layer of zeros may hide all before it."""
    nearby, loop, found = box.nearby(point), function.loop, []
    with suppress(Exception):  # The objectives need not be defined there.
        for training in (True, False):
            with function.open(noise=1, training=training):
                found.append(loop.gradient(loop.leaves(nearby.clone()), batch.copy(), np.ones_like))
        (values, gradient), (eval_values, eval_gradient) = found
        norm = torch.linalg.vector_norm
        apart = norm(gradient - eval_gradient) > _TOLERANCE * norm(eval_gradient)
        return _differ(values, eval_values) or bool(apart)
    return False


def _differ(a: Floats, b: Floats) -> bool:
    return not np.allclose(a, b, rtol=_TOLERANCE, atol=0, equal_nan=True)
