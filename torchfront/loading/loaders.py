"""Reading loaders: the fixed pass that scores members, and the fresh passes that train them."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from ..base.randomness import generators_of, isolated, seeded
from ..base.trees import concatenate, map_plain, map_tensors, shapes_of

# A stream without a length that gives more batches than the first number counts as endless, and
# its fixed pass is as many as the second.
LONGEST_STREAM, STREAM_BATCHES = 2000, 100
_KEPT_BYTES = 2**28


class Batch(NamedTuple):
    content: Any
    rows: int

    def copy(self) -> "Batch":
        return self._replace(content=map_plain(torch.clone, self.content))


class _Survey(NamedTuple):
    rows: list[int]
    """Of each batch of the fixed pass."""
    kept: list[Any]
    """Its first batches: all of them if they fit in memory, and at least one."""
    time_major: bool
    endless: bool


def is_loader(source: Any) -> bool:
    if several_loaders(source):
        return True
    if isinstance(source, list):  # Such as list(loader); a list of tensors is one batch.
        return bool(source) and all(isinstance(item, tuple | list | Mapping) for item in source)
    whole = isinstance(source, tuple | Mapping | Tensor | np.ndarray | str)
    return isinstance(source, Iterable) and not whole


def several_loaders(source: Any) -> list[DataLoader]:
    """Return the loaders in a dict, a tuple or a list of them."""
    items = source.values() if isinstance(source, Mapping) else source
    nested = isinstance(source, Mapping | tuple | list)
    return [item for item in items if isinstance(item, DataLoader)] if nested else []


def index_sampler(loader: DataLoader) -> Iterable[Any]:
    """Return what gives the indices of each batch."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def has_length(source: Any) -> bool:
    try:
        len(source)
    except (TypeError, NotImplementedError):
        return False
    return True


def altered(loader: DataLoader, **options: Any) -> DataLoader:
    """Return a copy of any class of loader, with some options changed and no workers yet."""
    twin = copy.copy(loader)
    # A loader refuses to have its sampler set, since its other options could then disagree.
    vars(twin).update(options, _iterator=None)
    return twin


class _Counting:
    """A collate function that also tells how many rows it was given."""

    def __init__(self, collate: Callable[[Any], Any]) -> None:
        self._collate = collate

    def __call__(self, rows: Any) -> tuple[Any, int | None]:
        return self._collate(rows), len(rows) if isinstance(rows, list) else None


class Loader:
    """One DataLoader, list of batches, or other iterable that can be read again and again."""

    def __init__(self, source: Any, label: str) -> None:
        self._source, self._label = source, label
        self.generators = generators_of(source)
        self.fresh = isinstance(source, DataLoader)
        """Whether each pass makes its batches anew."""
        self._stock = self.fresh and type(source).__iter__ is DataLoader.__iter__
        self.counts_rows = self._stock and source.batch_sampler is not None
        """Whether torch makes the batches from rows, whose number is then certain."""
        self._workers: DataLoader | None = None
        self._workers_seed: int | None = None
        self._ongoing: Iterator[tuple[Any, int | None]] = iter(())

    @property
    def rows(self) -> list[int]:
        return self._survey.rows

    @property
    def endless(self) -> bool:
        return self._survey.endless

    @property
    def in_memory(self) -> bool:
        return len(self._survey.kept) == len(self.rows)

    @property
    def uneven(self) -> bool:
        """Whether a mean over the batches weighs some rows more than others."""
        return False

    def first(self, read_again: bool = False) -> Batch:
        kept, rows = self._survey.kept[0], self.rows[0]
        return Batch(next(self._isolated(seed=0), (kept,))[0] if read_again else kept, rows)

    def fixed(self) -> Iterator[Batch]:
        """Yield the same batches, with the same augmentation, whatever is drawn in between."""
        contents = self._survey.kept if self.in_memory else (x for x, _ in self._isolated(seed=0))
        return itertools.starmap(Batch, zip(contents, self.rows, strict=False))

    def epoch(self) -> Iterator[Batch]:
        """Yield one pass for training, drawing from the global generators."""
        pairs = self._read(self._with_workers())
        if self.endless:
            pairs = itertools.islice(pairs if self._renews else self._read_on(), STREAM_BATCHES)
        time_major = self._survey.time_major
        return (Batch(x, rows or _rows(shapes_of(x), time_major)) for x, rows in pairs)

    def merged(self, count: int, backwards: bool = False) -> Any:
        """Return the first batches of the fixed pass as one, or raise an error."""
        if self.counts_rows and self._source.collate_fn is not default_collate:
            return self._collated_again(count, sum(self.rows[:count]))
        batches = list(itertools.islice(self.fixed(), count))[:: -1 if backwards else 1]
        return concatenate([batch.content for batch in batches], [batch.rows for batch in batches])

    @contextmanager
    def workers(self, seed: int) -> Iterator[None]:
        """Keep any workers from one pass to the next, and seed them when they start."""
        self._workers_seed = seed
        try:
            yield
        finally:
            self._workers_seed = None
            if not getattr(self._source, "persistent_workers", False):
                self._workers = None

    @cached_property
    def shuffles(self) -> bool:
        """Whether part of an epoch is a fair sample of it."""
        if not self.fresh or isinstance(self._source.dataset, IterableDataset):
            return self.endless
        firsts = set()
        for seed in range(4):
            with seeded(seed, self.generators):
                firsts.add(repr(next(iter(index_sampler(self._source)))))
        return len(firsts) > 1

    @cached_property
    def _survey(self) -> _Survey:
        most = None if has_length(self._source) else LONGEST_STREAM + 1
        kept: list[Any] = []
        shapes, counts, size = [], [], 0
        for content, count in itertools.islice(self._isolated(seed=0), most):
            shapes.append(shapes_of(content))
            counts.append(count)
            if not kept or (size := size + _bytes(shapes[-1])) <= _KEPT_BYTES:
                # A loader may use its memory again, and a worker's is a file held open.
                listed = isinstance(self._source, list)
                kept.append(content if listed else map_plain(torch.clone, content))
        if not kept:
            raise ValueError(
                f"{self._label} is an empty loader: it gave no batch "
                "(drop_last=True does that to a data set smaller than the batch size)"
            )
        time_major = not self.counts_rows and _time_major(shapes)
        rows = [
            count or _rows(shape, time_major) for count, shape in zip(counts, shapes, strict=True)
        ]
        end = STREAM_BATCHES if len(rows) == most else None
        return _Survey(rows[:end], kept[:end], time_major, end is not None)

    @cached_property
    def _renews(self) -> bool:
        """Whether a stream that is opened anew gives new rows, rather than its first ones again."""
        opening = [x for x, _ in itertools.islice(self._isolated(seed=1), STREAM_BATCHES)]
        before, after = _row_sums(self._survey.kept), _row_sums(opening)
        return len(after) > 0 and bool(np.isin(after, before).mean() < 0.01)

    def _read_on(self) -> Iterator[tuple[Any, int | None]]:
        while True:
            for pair in self._ongoing:  # noqa: UP028, as `yield from` would close it with us.
                yield pair
            self._ongoing = self._read(self._twin(persistent=False))

    def _isolated(self, seed: int) -> Iterator[tuple[Any, int | None]]:
        return isolated(self._read(self._twin(persistent=False)), seed, self.generators)

    def _twin(self, persistent: bool) -> Any:
        source = self._source
        if not self._stock:
            return altered(source, persistent_workers=True) if persistent else source
        collate = _Counting(source.collate_fn) if self.counts_rows else source.collate_fn
        return altered(source, collate_fn=collate, persistent_workers=persistent)

    def _with_workers(self) -> Any:
        wanted = self.fresh and self._source.num_workers and not self._indexes_tensors
        if not wanted or self._workers_seed is None or (self.endless and not self._renews):
            return self._twin(persistent=False)
        if self._workers is None:
            workers = self._twin(persistent=True)
            # A loader's first pass draws more numbers than later ones, so it is not used.
            with seeded(self._workers_seed, self.generators):
                iter(workers)
            self._workers = workers
        return self._workers

    @property
    def _indexes_tensors(self) -> bool:
        """Whether a batch can be gathered at once, rather than row by row."""
        source = self._source
        plain = self.counts_rows and source.collate_fn is default_collate
        return plain and type(source.dataset) is TensorDataset

    def _read(self, twin: Any) -> Iterator[tuple[Any, int | None]]:
        """Yield each batch, with its number of rows where that is certain."""
        if self._indexes_tensors:
            for rows in twin.batch_sampler:
                yield twin.dataset[torch.from_numpy(np.asarray(rows, dtype=np.int64))], len(rows)
        elif self.counts_rows:
            yield from twin
        else:
            yield from zip(twin, _promised_rows(twin), strict=False)

    def _collated_again(self, count: int, rows: int) -> Any:
        def one_batch() -> Iterator[list[Any]]:
            batches = itertools.islice(self._source.batch_sampler, count)
            yield [index for batch in batches for index in batch][:rows]

        options = {"num_workers": 0, "persistent_workers": False, "timeout": 0, "drop_last": False}
        with seeded(0, self.generators):
            return next(iter(altered(self._source, batch_sampler=one_batch(), **options)))


class Combined:
    """Several loaders side by side. A pass is that of the longest, and the others start over."""

    def __init__(self, source: Any, label: str) -> None:
        self._source = source
        self._loaders = [Loader(loader, label) for loader in several_loaders(source)]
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
        return self._side_by_side(Loader.fixed)

    def epoch(self) -> Iterator[Batch]:
        return self._side_by_side(Loader.epoch)

    def merged(self, count: int, backwards: bool = False) -> Any:
        return self._joined([loader.merged(count, backwards) for loader in self._loaders])

    @contextmanager
    def workers(self, seed: int) -> Iterator[None]:
        with ExitStack() as stack:
            for offset, loader in enumerate(self._loaders):
                stack.enter_context(loader.workers(seed + offset))
            yield

    def _side_by_side(self, read: Callable[[Loader], Iterator[Batch]]) -> Iterator[Batch]:
        def again_and_again(loader: Loader) -> Iterator[Batch]:
            while True:
                yield from read(loader)

        passes = [read(x) if x is self._longest else again_and_again(x) for x in self._loaders]
        for batches in zip(*passes, strict=False):
            rows = batches[self._loaders.index(self._longest)].rows
            yield Batch(self._joined([batch.content for batch in batches]), rows)

    def _joined(self, contents: list[Any]) -> Any:
        parts = iter(contents)
        return map_tensors(lambda _: next(parts), self._source, DataLoader)


def _promised_rows(loader: Any) -> Iterator[int | None]:
    """Yield the sizes that a loader with its own iteration promises, and then None."""
    if isinstance(loader, DataLoader) and loader.batch_size and has_length(loader.sampler):
        rows = len(loader.sampler)  # type: ignore[arg-type]
        for start in range(0, rows, loader.batch_size):
            yield min(loader.batch_size, rows - start)
    yield from itertools.repeat(None)


def _time_major(batches: Sequence[list[tuple[int, ...]]]) -> bool:
    """Tell from the shapes in ready-made batches whether their rows lie along the second axis."""
    if not all(shapes and len(shapes[0]) > 1 for shapes in batches):
        return False
    if not all(shapes[0][1] in shape[:2] for shapes in batches for shape in shapes):
        return False
    if any(shape[0] != shapes[0][0] for shapes in batches for shape in shapes):
        return True
    # The number of rows changes once at most, in the last batch, where a length may change freely.
    firsts, seconds = ([shapes[0][axis] for shapes in batches] for axis in (0, 1))
    if len(set(firsts)) == 1:
        return len(set(seconds)) > 1
    return len(set(firsts[:-1])) > 1 and len(set(seconds[:-1])) == 1 and seconds[-1] < seconds[0]


def _rows(shapes: list[tuple[int, ...]], time_major: bool) -> int:
    return shapes[0][1 if time_major else 0] if shapes else 1


def _bytes(shapes: list[tuple[int, ...]]) -> int:
    """Estimate a batch's size. One whose tensors are out of sight is taken to be large."""
    return 4 * sum(int(np.prod(shape)) for shape in shapes) if shapes else _KEPT_BYTES // 256


def _row_sums(contents: list[Any]) -> np.ndarray:
    """Return a number for each row of each batch's first tensor, by which to know it again."""
    sums = [np.empty(0)]
    for content in contents:
        tensors: list[Tensor] = []
        map_tensors(tensors.append, content)
        sums += [
            x.detach().cpu().reshape(len(x), -1).double().sum(1).numpy()
            for x in tensors[:1]
            if x.ndim
        ]
    return np.concatenate(sums)
