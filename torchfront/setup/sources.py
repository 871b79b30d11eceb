"""What ``data``, ``validation`` and ``batch_size`` come to: the rows to train and validate on."""

import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from ..base.attempts import attempt_or, describe, runs
from ..base.box import Box
from ..base.capacity import width
from ..base.ranks import Ranks
from ..base.settings import Settings
from ..base.warn import warn
from ..evaluation.backend_choice import work_of
from ..loading.batch import Batch
from ..loading.columns import count_rows
from ..loading.data import Data
from ..loading.dataloader import is_loader, several_loaders
from ..loading.holdout import ADVICE, hold_out, rows_moved
from ..loading.module import unpack
from ..models.function import Function
from ..sets.member import Member
from .order import Order, OrderedRows

_DEFAULT_SHARE = 0.15
_SMALLEST_BATCH, _LARGEST_BATCH = 32, 512
# A batch outweighs the calls at this work, and the optimizer at this much for each weight.
_BATCH_WORK, _WORK_PER_WEIGHT = 2**20, 2
_ORDER_MATTERS = (
    "the objectives depend on the order of the rows, or on something that belongs to rows and is "
    "no column of data"
)


def validation_share(validation: Any) -> Any:
    """Return ``validation`` if it is a number rather than data, and else None."""
    return validation if isinstance(validation, numbers.Number) else None


class Sources:
    def __init__(
        self, data: Any, validation: Any, resample: Any, settings: Settings, ranks: Ranks
    ) -> None:
        if resample is not None:
            if not callable(resample):
                raise TypeError(f"resample must be a function of the model, got {resample!r}")
            if data is None:
                raise ValueError("resample needs data=, on which members are compared")
            if not settings.kinds:
                raise ValueError(
                    f"resample is for our search, which {settings.without_auto} leaves out"
                )
        self.resample = resample
        if settings.early_stopping and data is None:
            raise ValueError(
                "early_stopping needs data=: it trains on some rows and judges members on others"
            )
        data, validation = unpack(data, validation, ranks)
        for label, source in (("data", data), ("validation", validation)):
            samplers = [getattr(x, "sampler", None) for x in (source, *several_loaders(source))]
            if ranks.size > 1 and any(isinstance(x, DistributedSampler) for x in samplers):
                raise ValueError(
                    f"ranks share out members, not rows: drop the DistributedSampler from {label}"
                )
        if settings.batch_size and is_loader(data):
            raise ValueError("batch_size is for tensors; a loader makes its own batches")
        self._data, self._validation = data, validation
        self._batch_size, self._in_order = settings.batch_size, False
        self._moved: str | None = None
        self._chooses_size = settings.early_stopping and settings.kinds and not settings.batch_size
        self.share = settings.validation
        """Of the rows that are held out by the seed; None if there is no such split."""
        if validation is None and settings.early_stopping:
            self.share = _DEFAULT_SHARE

    @property
    def in_minibatches(self) -> bool:
        """Whether tensors are to be trained on in parts, if their rows allow it."""
        return bool(self._batch_size or self._chooses_size)

    def split(self, seed: int, device: torch.device) -> tuple[Data, Data | None]:
        """Return the training data, and any validation data."""
        train, held = self._data, self._validation
        if self.share is not None:
            train, held = hold_out(train, float(self.share), seed)
            self._moved = rows_moved(train) if is_loader(train) else None
        data = self._batched(Data(train, device))
        return data, None if held is None else Data(held, device, "validation")

    @contextmanager
    def blaming_the_split(self, part: Data, function: Function, point: Tensor) -> Iterator[None]:
        """Explain an error of objectives that run on all rows, but not on this ``part`` of them."""
        try:
            yield
        except Exception as error:
            if self.share is None or _runs(function, point, part.batches()):
                raise
            if not _runs(function, point, Data(self._data, point.device).batches()):
                raise
            raise ValueError(
                "no rows can be held out, since the objectives fail on a part of them "
                f"({describe(error)}); {ADVICE}"
            ) from error

    def fitted(self, data: Data, function: Function, point: Tensor, box: Box) -> Data:
        """Return the training data in the minibatches, if any, that its rows allow."""
        if (rows := self._trial_rows(data)) is None:
            return data
        size, order = self._batch_size, Order(function, point, box, rows)
        if self._chooses_size and not data.loader:
            size = _batch_size(count_rows(self._data, "early_stopping"), function, point, rows)
        if order.matters(size):
            if self.share is not None:  # The split may have undone the order.
                unsplit = self._trial_rows(Data(self._data, point.device))
                order = Order(function, point, box, unsplit or rows)
            self._respect(order, rows.size)
        elif size and size != self._batch_size:
            fits = _runs(function, point, [data.with_batch_size(size).first_of_training()])
            self._batch_size = size if fits else None
        return self._batched(data.whole())

    def _respect(self, order: Order, rows: int) -> None:
        """Cut rows whose order matters only where that keeps their meaning."""
        if self.share is not None:
            arranged = self._moved == "within batches"  # A batch sampler has made that order.
            if arranged or not order.survives_cuts(max(round(self.share * rows), 1)):
                raise ValueError(f"no rows can be held out, since {_ORDER_MATTERS}; {ADVICE}")
            warn(
                f"{_ORDER_MATTERS}. Held-out rows keep their order, which suits sorted rows; if "
                f"rows depend on their neighbours, {ADVICE}"
            )
        self._in_order = True
        if (
            self._batch_size
            and self._batch_size < rows
            and not order.survives_cuts(self._batch_size)
        ):
            self._batch_size = None
            warn(f"{_ORDER_MATTERS}, so batch_size is ignored and all rows are trained on at once")

    def _trial_rows(self, data: Data) -> OrderedRows | None:
        """Return rows in the user's order, if we are to cut or shuffle them."""
        if data.loader:
            many = max(_LARGEST_BATCH // data.loader.rows[0], 1)
            count = min(many, data.epoch_size[0]) if self._moved == "across batches" else 1
            return OrderedRows.of_batches(data, count) if self._moved else None
        if self.share is None and not (self._chooses_size or data.batch_size):
            return None
        with suppress(ValueError):  # The tensors are no rows, as a graph's or a grid's are not.
            return OrderedRows.of_tensors(data)
        return None

    def _batched(self, data: Data) -> Data:
        return data.with_batch_size(self._batch_size, self._in_order) if self._batch_size else data


def _batch_size(count: int, function: Function, point: Tensor, rows: OrderedRows) -> int:
    """Small batches help a model on new data. The size grows with the root of the ``count``.

    It ends where a step is mostly arithmetic on the rows, since a larger one then saves no time.
    """

    def work(size: int) -> int:
        return work_of(function, point, rows.take(np.arange(size), 0))

    size = min(max(2 ** round(math.log2(4 * count**0.5)), _SMALLEST_BATCH), _LARGEST_BATCH)
    if size > _SMALLEST_BATCH and rows.size >= _SMALLEST_BATCH:
        half = _SMALLEST_BATCH // 2
        each = attempt_or(lambda: (work(2 * half) - work(half)) / half, float)
        enough = max(_BATCH_WORK * width(point.device), _WORK_PER_WEIGHT * len(point))
        while size > _SMALLEST_BATCH and each * size / 2 >= enough:
            size //= 2
    return size


def _runs(function: Function, point: Tensor, batches: Iterable[Batch]) -> bool:
    return all(runs(partial(function.values_at, Member(point, {}), x.copy())) for x in batches)
