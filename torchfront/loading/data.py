"""The further arguments of the objectives: the batches that score members, and those that train."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset

from ..base.arrays import Mask, as_index
from ..base.randomness import seeded, stream
from ..base.trees import to_device
from .batch import Batch, Place
from .columns import count_rows, take_rows
from .combined import Combined
from .cuts import Cut, joined
from .dataloader import is_loader, several_loaders
from .loaders import Loader
from .module import is_data_module
from .sample import draw_sample


def require_readable(source: Any, label: str) -> None:
    if isinstance(source, Iterator):
        raise TypeError(
            f"{label} is a one-shot iterator ({type(source).__name__}), but it is read many "
            "times; pass the DataLoader itself, or a tuple of tensors"
        )
    if isinstance(source, Dataset):
        raise TypeError(f"{label} is a Dataset; wrap it in a DataLoader")
    if is_data_module(source):
        raise TypeError(f"{label} is a data module; pass a loader, such as its test_dataloader()")


class Data:
    def __init__(self, source: Any, device: torch.device, label: str = "data") -> None:
        self._source, self._device, self.label = source, device, label
        self.role = label
        """Names the random draw on which members are scored."""
        require_readable(source, label)
        self.loader: Loader | Combined | None = None
        self._whole: Batch | None = None
        self._some: list[Batch] | None = None
        if is_loader(source):
            self.loader = (Combined if several_loaders(source) else Loader)(
                source, label, seed=label
            )
        else:
            self._whole = Batch(_as_arguments(() if source is None else source), 1)
        self._rows, self._in_order, self._chunks = 1, False, 1
        self.batch_size: int | None = None
        self.taken_for_means = False
        """Whether a loader is scored batch by batch because the outputs were means over rows."""
        self.defined: Mask | None = None
        """Which objectives count in which batch of the fixed pass; None if all do in all."""
        self._sampled: Data | None = None
        self.sample_size, self.share = 0, 1.0
        """For a sample, about how many rows it has, and their share of ``all_rows``."""

    @property
    def all_rows(self) -> "Data":
        """The data that this is a sample of, or else itself."""
        return self._sampled or self

    def sample(self, size: int) -> "Data":
        """Return about ``size`` of ``all_rows``, or all of them for 0 or if they are too few."""
        whole = self.all_rows
        if not (size and (sample := draw_sample(whole._source, size))):
            return copy.copy(whole)
        data = Data(sample.source, self._device, self.label)
        data._sampled, data.sample_size, data.share = whole, sample.size, sample.share
        return whole.cut_alike(data, whole.batch_size) if whole.batch_size else data

    def with_batch_size(self, size: int, in_order: bool = False) -> "Data":
        """Return tensors that are trained on in random minibatches, and still scored on all."""
        data = copy.copy(self)
        data._rows, data._in_order = self.count_rows("batch_size"), in_order
        data.batch_size = size if size < data._rows else None
        return data

    def cut_alike(self, other: "Data", size: int) -> "Data":
        """Return ``other`` in minibatches, which keep the order of its rows if ours do."""
        return other.with_batch_size(size, self._in_order)

    def whole(self) -> "Data":
        """Undo ``with_batch_size``."""
        data = copy.copy(self)
        data.batch_size = None
        return data

    @property
    def tensors(self) -> Batch:
        """All rows of data that is no loader."""
        assert self._whole is not None
        return self._whole

    def count_rows(self, purpose: str = "a trial") -> int:
        """Return the number of rows of the ``tensors``, or raise a ValueError."""
        return self._rows if self._rows > 1 else count_rows(self.tensors.content, purpose)

    def take(self, rows: Tensor, placed: Tensor | None = None) -> Batch:
        """Return a copy of some rows of the ``tensors``; see ``take_rows``."""
        return Batch(take_rows(self.tensors.content, rows, self.count_rows(), placed), len(rows))

    @property
    def in_chunks(self) -> bool:
        """Whether the ``tensors`` are scored part by part."""
        return self._chunks > 1

    @property
    def in_batches(self) -> bool:
        """Whether members are scored batch by batch."""
        return self._whole is None or self.in_chunks

    @property
    def calls(self) -> int:
        """The number of batches in the fixed pass."""
        return self._chunks if self._whole else len(self._some or ()) or self.epoch_size[0]

    def few_batches(self, count: int) -> tuple["Data", float]:
        """Return data whose fixed pass has about ``count`` batches, and their share of all rows."""
        sample, (batches, rows) = copy.copy(self), self.epoch_size
        if batches < 2 * count or (self._whole and not self.shuffles):
            return sample, self.share
        if self._whole is None:
            places = np.arange(count) * (1 if self.shuffles else batches // count)
            if self.defined is not None:
                places = np.union1d(places, self.defined.argmax(0))
                sample.defined = self.defined[places]
            wanted = np.isin(range(places[-1] + 1), places)
            sample._some = [x.copy() for x in itertools.compress(self.fixed_minibatches(), wanted)]
            return sample, self.share * len(places) / batches
        if self.batch_size:
            order = np.random.default_rng(0).permutation(rows)[: count * self.batch_size]
            sample._whole, sample._chunks = self.take(torch.from_numpy(np.sort(order))), 1
        else:
            sample._whole = self.merged(count)
        return sample, self.share * count / batches

    def score_loader(self, whole: Batch | None, defined: Mask | None = None) -> None:
        """Score on the ``whole`` of the loader's rows, or else batch by batch."""
        self._whole, self.defined = whole, defined

    def score_in_chunks(self, count: int) -> None:
        """Cut the ``tensors`` into this many parts for scoring; 1 undoes that."""
        self._chunks = count
        self._rows = self.count_rows() if count > 1 else self._rows

    @property
    def shuffles(self) -> bool:
        """Whether part of an epoch is a fair sample of it."""
        return self.loader.shuffles if self.loader else True

    @property
    def epoch_size(self) -> tuple[int, int]:
        """The number of batches and of rows in one epoch."""
        if self.loader:
            return len(self.loader.rows), sum(self.loader.rows)
        return (self._rows // self.batch_size, self._rows) if self.batch_size else (1, 1)

    def batches(self) -> Iterable[Batch]:
        """Return the fixed pass, which scores members."""
        if self.in_chunks:
            return map(self.take, torch.arange(self._rows, device="cpu").tensor_split(self._chunks))
        return [self._whole] if self._whole else self._some or self.fixed_minibatches()

    def fixed_minibatches(self) -> Iterator[Batch]:
        assert self.loader is not None
        return map(self._ready, self.loader.fixed())

    def regrouped(self, batches: Sequence[int], *cuts: Cut) -> list[list[Batch]]:
        """Make each cut of the rows of these ``batches`` or chunks, or raise an error."""
        if self.loader:
            return [list(map(self._ready, x)) for x in self.loader.regrouped(batches, list(cuts))]
        chunks = np.array_split(np.arange(self._rows), self._chunks)
        rows, sizes = (
            np.concatenate([chunks[i] for i in batches]),
            [len(chunks[i]) for i in batches],
        )
        return [
            [self.take(as_index(rows[own], torch.device("cpu"))) for own in cut(sizes)]
            for cut in cuts
        ]

    def merged(self, count: int) -> Batch:
        """Return the loader's first batches as one, or raise an error."""
        return self.regrouped(range(count), joined)[0][0]

    def first(self) -> Batch:
        """Return the first batch of the fixed pass."""
        return next(iter(self.batches())) if self._whole else self.first_of_training()

    def first_as_cut(self) -> Batch:
        """Return the same, but a loader's own batch even if its rows are scored at once."""
        return self.first_of_training() if self.loader else self.first()

    def first_of_training(self) -> Batch:
        if self.loader:
            return self._ready(self.loader.first())
        with self.epoch(seed=1) as batches:
            return next(batches)

    def first_twice(self) -> tuple[Batch, Batch]:
        """Return the fixed pass's first batch from two readings, which should be the same."""
        if self.loader is None:
            return self.first(), self.first()
        return self.first_of_training(), self._ready(self.loader.first(read_again=True))

    def workers(self, seed: int) -> AbstractContextManager[None]:
        """Keep a loader's workers alive from one epoch to the next."""
        return self.loader.workers(seed) if self.loader else nullcontext()

    @contextmanager
    def epoch(self, seed: int) -> Iterator[Iterator[Batch]]:
        """Open one pass of training. The same seed gives the same batches."""
        with seeded(seed, self.loader.generators if self.loader else []):
            yield self._epoch()

    @contextmanager
    def epochs(self, seed: int) -> Iterator[Iterator[Batch]]:
        """Open passes of training without end."""
        with seeded(seed, self.loader.generators if self.loader else []):
            yield (batch for _ in itertools.count() for batch in self.usable(self._epoch()))

    @contextmanager
    def read_on(self, place: Place, seed: int) -> Iterator[Iterator[tuple[Batch, Place]]]:
        """Open training at a ``place``. Each batch comes with the place after it.

        The ``seed`` is for all but the order, such as augmentation.
        """
        with seeded(seed, self.loader.generators if self.loader else []):
            yield self._from(place)

    def _from(self, place: Place) -> Iterator[tuple[Batch, Place]]:
        epoch, first = place
        while True:
            read = first
            for read, batch in enumerate(self._epoch(Place(epoch, first)), start=first + 1):
                if batch.rows > 1 or not self.loader or max(self.loader.rows) == 1:
                    yield batch, Place(epoch, read)
            if read == 0:
                raise ValueError(f"{self.label} gave no batch when it was read again")
            epoch, first = epoch + 1, 0

    def _epoch(self, place: Place | None = None) -> Iterator[Batch]:
        # What outlives the pass is copied, since forward may add its training noise in place.
        if self.loader:
            batches = map(self._ready, self.loader.epoch(place))
            yield from batches if self.loader.fresh else map(Batch.copy, batches)
            return
        assert self._whole is not None
        first = place.batch if place else 0
        if self.batch_size is None:
            yield from map(Batch.copy, [self._whole][first:])
            return
        # The rows that fill no batch differ from epoch to epoch.
        count, size = self._rows // self.batch_size, self.batch_size
        if first >= count:
            return
        shuffle = place and torch.Generator().manual_seed(stream("order", place.epoch))
        order = torch.randperm(self._rows, generator=shuffle, device="cpu")
        order = order[: count * size].view(count, size)
        order = order.sort().values if self._in_order else order
        placed = order.to(self._device)  # Once, since a copy to a device waits for it.
        yield from (self.take(order[i], placed[i]) for i in range(first, count))

    def usable(self, epoch: Iterable[Batch]) -> Iterator[Batch]:
        """Leave out a leftover batch of one row, on which batch normalisation fails."""
        largest = 0
        for batch in epoch:
            largest = max(largest, batch.rows)
            if batch.rows > 1 or largest == 1:
                yield batch
        if largest == 0:
            raise ValueError(f"{self.label} gave no batch when it was read again")

    def _ready(self, batch: Batch) -> Batch:
        return Batch(_as_arguments(to_device(batch.content, self._device)), batch.rows)


def _as_arguments(content: Any) -> tuple[Any, ...] | Mapping[str, Any]:
    if type(content) is list:
        return tuple(content)
    spreads = isinstance(content, tuple | Mapping) and not isinstance(content, PackedSequence)
    return content if spreads else (content,)
