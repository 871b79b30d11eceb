"""Telling loaders from other data, and looking into torch's DataLoader."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from torch.utils.data import (
    DataLoader,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    get_worker_info,
)

from ..base.attempts import attempt
from ..base.randomness import Seed, generators_of, seeded
from .columns import is_array

# A loader that goes on for this many batches beyond its length, if it has one, has no end.
LONGEST_STREAM = 2000
# Nor is a length one, if it has this many batches for each row. Samplers give such for "no end".
_MOST_BATCHES_PER_ROW = 100
SHUFFLING = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


def is_loader(source: Any) -> bool:
    if several_loaders(source):
        return True
    if isinstance(source, list):  # Such as list(loader); a list of tensors is one batch.
        return bool(source) and all(isinstance(item, tuple | list | Mapping) for item in source)
    # A graph of PyTorch Geometric iterates over its named tensors.
    record = all(callable(getattr(type(source), name, None)) for name in ("keys", "to"))
    whole = isinstance(source, tuple | Mapping | str) or is_array(source) or record
    return isinstance(source, Iterable) and not whole


def several_loaders(source: Any) -> list[DataLoader]:
    """Return the loaders in a dict, a tuple or a list of them."""
    items = source.values() if isinstance(source, Mapping) else source
    nested = isinstance(source, Mapping | tuple | list)
    return [item for item in items if isinstance(item, DataLoader)] if nested else []


def index_sampler(loader: DataLoader) -> Iterable[Any]:
    """Return what gives the indices of each batch."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def epoch_indices(loader: DataLoader, seed: Seed) -> list[Any]:
    """Return those of one epoch, which is cut at ``most_batches``."""
    with seeded(seed, generators_of(loader)):
        draws = itertools.islice(index_sampler(loader), most_batches(loader))
        # A sampler may fill the same list again for its next batch.
        return [list(x) if isinstance(x, list) else x for x in draws]


def has_length(source: Any) -> bool:
    try:
        len(source)
    except (TypeError, NotImplementedError, OverflowError):
        return False
    return True


def most_batches(source: Any) -> int:
    """Return the number of batches at which a pass counts as endless."""
    length = len(source) if has_length(source) else 0
    if isinstance(source, DataLoader) and has_length(rows := source.dataset):
        length *= length <= _MOST_BATCHES_PER_ROW * len(rows)  # type: ignore[arg-type]
        length *= max(source.num_workers, 1)  # Each worker may give all of a stream.
    return length + LONGEST_STREAM + 1


def has_lost_workers(loader: DataLoader) -> bool:
    """Whether persistent workers have ended, as they do on Ctrl-C in a terminal."""
    return not all(worker.is_alive() for worker in getattr(loader._iterator, "_workers", ()))


def altered(loader: DataLoader, **options: Any) -> DataLoader:
    """Return a copy of any class of loader, with some options changed and no workers yet."""
    twin = copy.copy(loader)
    # A loader refuses to have its sampler set, since its other options could then disagree.
    vars(twin).update(options, _iterator=None)
    return twin


def drawing(loader: DataLoader, draws: Iterable[Any]) -> DataLoader:
    """Return a copy that takes its batches' indices from ``draws``, and keeps all other options."""
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    return altered(loader, **{name: draws}, batch_size=None, drop_last=False)


def follows_its_sampler(loader: DataLoader) -> bool:
    """Whether a copy with another sampler reads that. A subclass may choose its rows itself."""
    if type(loader).__iter__ is DataLoader.__iter__:
        return True
    asked = []

    class Witness(list[Any]):
        def __iter__(self) -> Iterator[Any]:
            asked.append(True)
            return iter(())

    alone = altered(drawing(loader, Witness([[0]])), num_workers=0, timeout=0)
    with seeded(0, generators_of(loader)):
        attempt(lambda: next(iter(alone), None))  # It need not cope with an empty sampler.
    return bool(asked)


def read_once(loader: DataLoader, batches: Iterable[Any], collate: Callable[[Any], Any]) -> Any:
    """Return what ``collate`` makes of the first of these ``batches`` of indices.

    Like the loader, it reads in a worker if there are any. A file that a data set opened here would
    be shared by all later workers.
    """
    options = {"num_workers": min(loader.num_workers, 1), "persistent_workers": False, "timeout": 0}
    twin = altered(loader, batch_sampler=batches, collate_fn=collate, drop_last=False, **options)
    return next(DataLoader.__iter__(twin))


def on_dataset(loader: DataLoader, job: Callable[[Any], Any]) -> Any:
    """Return ``job(dataset)``, from where the loader reads its data set; see ``read_once``."""
    if loader.num_workers == 0:
        return job(loader.dataset)
    with seeded(0, generators_of(loader)):
        return read_once(loader, [[]], partial(_in_worker, job))


def _in_worker(job: Callable[[Any], Any], rows: Any) -> Any:
    worker = get_worker_info()
    assert worker is not None
    return job(worker.dataset)


class Counting:
    """A collate function that also tells how many rows it was given."""

    def __init__(self, collate: Callable[[Any], Any]) -> None:
        self._collate = collate

    def __call__(self, rows: Any) -> tuple[Any, int | None]:
        return self._collate(rows), len(rows) if isinstance(rows, list) else None


def promised_rows(loader: Any) -> Iterator[int | None]:
    """Yield the sizes that a loader with its own iteration promises, and then None."""
    if isinstance(loader, DataLoader) and loader.batch_size and has_length(loader.sampler):
        rows = len(loader.sampler)  # type: ignore[arg-type]
        for start in range(0, rows, loader.batch_size):
            yield min(loader.batch_size, rows - start)
    yield from itertools.repeat(None)
