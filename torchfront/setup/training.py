"""Deciding whether a run is exact or stochastic."""

from itertools import compress

from torch import Tensor

from ..base.box import Box
from ..base.settings import Settings
from ..base.warn import warn
from ..loading.data import Data
from ..models.function import Function
from ..models.layout import parameter_keys
from .slopes import compare_slopes
from .start import Start, on_shared_norms, require_shared


def gradient_traits(
    function: Function, point: Tensor, data: Data, box: Box, settings: Settings
) -> list[str]:
    """Warn of gradients that disagree with the values, unless minibatch training can use them."""
    off, reversed_ = compare_slopes(function, point, data.first_of_training(), box)
    labels = function.outputs.labels
    trainable = function.module is not None and bool(settings.kinds)
    if reversed_.any():
        warn(
            f"the gradient of {list(compress(labels, reversed_))} points downhill, as "
            "under gradient reversal, but members are chosen by their values: the front keeps "
            "the lowest, and not those that fool an adversary; make your aim an objective",
        )
    elif off.any() and not (trainable or (settings.early_stopping and settings.kinds)):
        warn(
            f"the gradient of {list(compress(labels, off))} is not the slope of its "
            "values, as with a straight-through estimator or a detach(), so line searches will "
            "stop short",
        )
    return ["has a surrogate gradient"] if off.any() and trainable else []


def choose_training(
    function: Function, start: Start, data: Data, traits: list[str], settings: Settings
) -> tuple[Start, bool]:
    """Say whether the run is stochastic. If not, leave no member buffers of its own."""
    searching, module = bool(settings.kinds), function.module
    if module is not None and start.buffers:
        frozen = parameter_keys(module) - function.written
        require_shared(start.buffers, frozen, "a frozen parameter, which all members share")
    asked = settings.early_stopping or settings.optimizer is not None
    if searching and (traits or asked or data.loader or data.all_rows.batch_size):
        return start, True
    if traits:
        warn(
            f"the model {' and '.join(traits)}, but with {settings.without_auto} it is trained in "
            "eval mode, on one random draw and with fixed buffers; leave search at its default to "
            "train it as it is written",
        )
    shared = on_shared_norms(module, start) if module is not None else start
    if not any(shared.buffers or ()):
        return shared, False
    if not searching:
        assert shared.layout is not None
        reason = (
            f"which is not trainable; with {settings.without_auto} all members share such tensors"
        )
        require_shared(shared.buffers or [], shared.layout.fixed, reason)
    return start, True
