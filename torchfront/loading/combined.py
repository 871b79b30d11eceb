"""One loader per task, read as one."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch.utils.data import DataLoader

from ..base.randomness import Seed, generators_of
from ..base.trees import map_tensors
from .batch import Batch, Place
from .cuts import Cut, joined
from .dataloader import several_loaders
from .loaders import Loader


class Combined:
    """Several loaders side by side. A pass is that of the longest, and the others start over."""

    def __init__(self, source: Any, label: str, seed: Seed) -> None:
        self._source, loaders = source, several_loaders(source)
        self._loaders = [
            Loader(loader, label, f"{seed}/{_first_in_step(loaders, i)}")
            for i, loader in enumerate(loaders)
        ]
        self.generators = [one for loader in self._loaders for one in loader.generators]
        self.fresh = True
        self.counts_rows = all(loader.counts_rows for loader in self._loaders)
        self._longest = max(self._loaders, key=lambda loader: len(loader.rows))
        self.rows = self._longest.rows
        self.endless = any(loader.endless for loader in self._loaders)
        self.in_memory = all(loader.in_memory for loader in self._loaders)
        self.uneven = any(loader.rows != self.rows for loader in self._loaders)
        self.shuffles = all(loader.shuffles for loader in self._loaders)

    def first(self, read_again: bool = False) -> Batch:
        contents = [loader.first(read_again).content for loader in self._loaders]
        return Batch(self._joined(contents), self.rows[0])

    def fixed(self) -> Iterator[Batch]:
        return self._side_by_side(lambda loader, turn: loader.fixed())

    def epoch(self, place: Place | None = None) -> Iterator[Batch]:
        def read(loader: Loader, turn: int) -> Iterator[Batch]:
            if place is None:
                return loader.epoch()
            done, batch = divmod(place.batch, len(loader.rows))
            if loader is self._longest:
                done, batch = 0, place.batch
            # No loader starts over more often in a pass than the longest has batches.
            epoch = place.epoch * len(self.rows) + done + turn
            return loader.epoch(Place(epoch, 0 if turn else batch))

        return self._side_by_side(read)

    def regrouped(self, batches: Sequence[int], cuts: Sequence[Cut]) -> list[list[Batch]]:
        each = []
        for loader in self._loaders:
            own = [i % len(loader.rows) for i in batches]
            # In one batch, a loader that has started over gives each row once.
            each.append(
                loader.regrouped(list(dict.fromkeys(own)) if cuts == [joined] else own, cuts)
            )
        return [list(map(self._batch, zip(*cut, strict=True))) for cut in zip(*each, strict=True)]

    @contextmanager
    def workers(self, seed: int) -> Iterator[None]:
        with ExitStack() as stack:
            for offset, loader in enumerate(self._loaders):
                stack.enter_context(loader.workers(seed + offset))
            yield

    def _side_by_side(self, read: Callable[[Loader, int], Iterator[Batch]]) -> Iterator[Batch]:
        """``read`` is told how often the loader has started over."""

        def again_and_again(loader: Loader) -> Iterator[Batch]:
            for turn in itertools.count():
                yield from read(loader, turn)

        passes = [read(x, 0) if x is self._longest else again_and_again(x) for x in self._loaders]
        return map(self._batch, zip(*passes, strict=False))

    def _batch(self, batches: Sequence[Batch]) -> Batch:
        rows = batches[self._loaders.index(self._longest)].rows
        return Batch(self._joined([batch.content for batch in batches]), rows)

    def _joined(self, contents: list[Any]) -> Any:
        parts = iter(contents)
        return map_tensors(lambda _: next(parts), self._source, DataLoader)


def _first_in_step(loaders: list[DataLoader], i: int) -> int:
    """Return the first loader that shuffles as the i-th does, by a generator seeded alike."""
    for j, other in enumerate(loaders[:i]):
        for mine, theirs in zip(generators_of(loaders[i]), generators_of(other), strict=False):
            if mine is not theirs and mine.initial_seed() == theirs.initial_seed():
                return j
    return i
