"""What ``data``, ``validation`` and ``batch_size`` come to: the rows to train and to judge on."""

import math
import numbers
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from ..base.settings import Settings
from ..base.trees import count_rows
from ..loading.data import Data
from ..loading.dataloader import is_loader, several_loaders
from ..loading.holdout import hold_out
from ..models.backends import Loop
from ..models.function import Function

_DEFAULT_SHARE = 0.15
_SMALLEST_BATCH, _LARGEST_BATCH = 32, 512


def validation_share(validation: Any) -> Any:
    """Return ``validation`` if it is a number rather than data, and else None."""
    return validation if isinstance(validation, numbers.Number) else None


class Sources:
    def __init__(self, data: Any, validation: Any, settings: Settings, ranks: int) -> None:
        if settings.early_stopping and data is None:
            raise ValueError(
                "early_stopping needs data=: it trains on some rows and judges members on others"
            )
        samplers = [getattr(one, "sampler", None) for one in (data, *several_loaders(data))]
        if ranks > 1 and any(isinstance(sampler, DistributedSampler) for sampler in samplers):
            raise ValueError("ranks share out members, not rows: drop the DistributedSampler")
        if settings.batch_size and is_loader(data):
            raise ValueError("batch_size is for tensors; a loader makes its own batches")
        self._data, self._validation, self._batch_size = data, validation, settings.batch_size
        self._chooses_size = settings.early_stopping and settings.search and not settings.batch_size
        self.share = settings.validation
        """Of the rows that are held out by the seed; None if there is no such split."""
        if validation is None and settings.early_stopping:
            self.share = _DEFAULT_SHARE

    def split(self, seed: int, device: torch.device) -> tuple[Data, Data | None]:
        """Return the training data, and any validation data."""
        train, held = self._data, self._validation
        if self.share is not None:
            train, held = hold_out(train, float(self.share), seed)
        data = Data(train, device, "data", self._batch_size)
        return data, None if held is None else Data(held, device, "validation")

    def in_minibatches(self, data: Data, function: Function, point: Tensor) -> Data:
        """Choose a batch size for early stopping, if the objectives take some of the rows.

        Small batches help a model on new data. The size grows with the root of the rows.
        """
        if not self._chooses_size or data.loader:
            return data
        with suppress(Exception):  # The tensors are no rows, as a graph's or a grid's are not.
            rows = count_rows(self._data, "early_stopping")
            size = min(max(2 ** round(math.log2(4 * rows**0.5)), _SMALLEST_BATCH), _LARGEST_BATCH)
            batched = data.with_batch_size(size)
            batch = batched.first_of_training()
            with function.open():
                Loop(function).values(point[None], batch)
            self._batch_size, data = size, batched
        return data
