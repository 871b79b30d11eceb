"""Recurrent layers that compute as in eval mode, and still have a backward pass under cuDNN."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

_KERNELS = (torch.rnn_tanh, torch.rnn_relu, torch.gru, torch.lstm)
_FORWARDS = (nn.RNN.forward, nn.GRU.forward, nn.LSTM.forward)


def is_stock(layer: nn.Module) -> bool:
    """Whether this is a recurrent layer whose mode matters to nothing but its kernel.

    A subclass may read the mode too, and so does a spectral norm hook, which leaves buffers.
    """
    return type(layer).forward in _FORWARDS and not layer._buffers


class TrainableKernels(TorchFunctionMode):
    """Turns a recurrent kernel's eval mode into training mode without dropout.

    This slows every operation a little, so it is used only for layers that are not stock.
    """

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if func in _KERNELS and len(args) == 9:
            # A packed sequence has its batch sizes before the parameters.
            dropout = 5 if isinstance(args[3], bool) else 6
            if not args[dropout + 1]:
                args = (*args[:dropout], 0.0, True, *args[dropout + 2 :])
        return func(*args, **(kwargs or {}))
