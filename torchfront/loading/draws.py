"""The indices of a DataLoader's batches, so that training can take up an epoch at any place."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from torch.utils.data import DataLoader

from ..base.randomness import Seed
from .batch import Place
from .dataloader import epoch_indices, index_sampler


class Draws:
    """A sampler for our own copy of a loader. Workers keep it, so it is told what to give."""

    def __init__(self, loader: DataLoader, seed: Seed) -> None:
        self._sampler = index_sampler(loader)
        self.batches: Iterable[Any] = self._sampler
        """The indices for the next pass."""
        # Fine-tuning runs may read into the epoch after the central run's.
        self._epoch = lru_cache(maxsize=2)(lambda i: epoch_indices(loader, f"{seed}/{i}"))

    def at(self, place: Place | None) -> Iterable[Any]:
        """Return the rest of an epoch, or else the loader's own sampler."""
        return self._sampler if place is None else self._epoch(place.epoch)[place.batch :]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)  # type: ignore[arg-type]
