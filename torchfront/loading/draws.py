"""The indices of a DataLoader's batches, so that training can take up an epoch at any place."""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any

from torch.utils.data import DataLoader

from ..base.randomness import Seed, generators_of, seeded
from .batch import Place
from .dataloader import index_sampler


class Draws:
    """A sampler for our own copy of a loader. Workers keep it, so it is told what to give."""

    def __init__(self, loader: DataLoader, seed: Seed) -> None:
        self._sampler = index_sampler(loader)
        self.batches: Iterable[Any] = self._sampler
        """The indices for the next pass."""
        # Fine-tuning runs may read into the epoch after the central run's.
        self._epoch = lru_cache(maxsize=2)(partial(_epoch, loader, seed))

    def at(self, place: Place | None) -> Iterable[Any]:
        """Return the rest of an epoch, or else the loader's own sampler."""
        return self._sampler if place is None else self._epoch(place.epoch)[place.batch :]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)  # type: ignore[arg-type]


def _epoch(loader: DataLoader, seed: Seed, number: int) -> list[Any]:
    with seeded(f"{seed}/{number}", generators_of(loader)):
        # A sampler may fill the same list again for its next batch.
        return [list(x) if isinstance(x, list) else x for x in index_sampler(loader)]
