"""Finding out, by running it, whether a model does more in training than compute a function."""

from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.attempts import describe, raising_package
from ..base.box import Box
from ..base.randomness import Noise
from ..base.warn import warn
from ..evaluation.probe import VALUE_TOLERANCE, Reading, differ, probe
from ..loading.batch import Batch
from ..models.function import Function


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
        except ValueError as error:
            if raising_package(error) != "torch":  # Its batch norm refuses to train on one row.
                raise
            trains = False
            warn(
                f"the objectives fail in training mode ({describe(error)}), so the model is "
                "trained in eval mode; call its eval() if that is what you want",
            )
    # A forward that seeds a generator itself leaves it in one state, whatever it found.
    noisy = first.drawn and first.drawn & first.noise.differences(
        _call(function, point, batch, trains, seed=2).noise
    )
    found = ["draws noise"] if noisy else []
    found += ["writes buffers"] if first.written else []
    if not found and trains and first is not scored:
        modal = differ(first.values, scored.values).any() or _disagree_nearby(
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
    nearby, loop = box.nearby(point), function.loop

    def read(training: bool) -> Reading:
        with function.open(noise=1, training=training):
            values, gradient = loop.gradient(
                loop.leaves(nearby.clone()), batch.copy(), np.ones_like
            )
        return Reading(values[None], gradient[None, None])

    # Both modes get the same batch, so their gradients must agree as closely as their values.
    in_eval, in_training = partial(read, False), partial(read, True)
    return probe(in_eval, [in_training], gradient_tolerance=VALUE_TOLERANCE).refuted
