"""Reading loaders: the fixed pass that scores members, and the fresh passes that train them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    SequentialSampler,
    TensorDataset,
    default_collate,
)

from ..base.arrays import Indices
from ..base.randomness import Seed, generators_of, isolated, seeded
from ..base.trees import map_plain
from .batch import Batch, Place, bytes_in, is_time_major, row_sums, rows_in
from .columns import concatenate, pick, shapes_of
from .cuts import Cut, Regrouping
from .dataloader import (
    SHUFFLING,
    Counting,
    altered,
    drawing,
    follows_its_sampler,
    has_lost_workers,
    index_sampler,
    most_batches,
    promised_rows,
    read_once,
)
from .draws import Draws
from .replay import fingerprint, replaying

T = TypeVar("T")
STREAM_BATCHES = 100
"""The length of a pass over an endless stream."""
_KEPT_BYTES = 2**28
_STOCK_SAMPLERS = (list, SequentialSampler, *SHUFFLING)


class _Survey(NamedTuple):
    rows: list[int]
    """Of each batch of the fixed pass."""
    kept: list[Any]
    """Its first batches: all of them if they fit in memory, and at least one."""
    time_major: bool
    endless: bool
    fingerprints: list[bytes]
    """Of each batch, if workers make them."""


class Loader:
    """One DataLoader, list of batches, or other iterable that can be read again and again."""

    def __init__(self, source: Any, label: str, seed: Seed) -> None:
        """The ``seed`` is that of the fixed pass."""
        self._source, self._label, self._seed = source, label, seed
        self.generators = generators_of(source)
        self.fresh = isinstance(source, DataLoader)
        """Whether each pass makes its batches anew."""
        self._stock = self.fresh and type(source).__iter__ is DataLoader.__iter__
        self.counts_rows = self._stock and source.batch_sampler is not None
        """Whether torch makes the batches from rows, whose number is then certain."""
        self._workers: DataLoader | None = None
        self._replay: DataLoader | None = None
        """Its workers give the fixed pass, as long as it is ``_replayable``."""
        self._replayable = self.fresh and source.num_workers > 0 and not self._indexes_tensors
        self._workers_seed: int | None = None
        self._ongoing: Iterator[tuple[Any, int | None]] = iter(())

    @property
    def rows(self) -> list[int]:
        return self._promised or self._survey.rows

    @property
    def endless(self) -> bool:
        return not self._promised and self._survey.endless

    @property
    def in_memory(self) -> bool:
        return len(self._survey.kept) == len(self.rows)

    @property
    def uneven(self) -> bool:
        """Whether a mean over the batches weighs some rows more than others."""
        return False

    def first(self, read_again: bool = False) -> Batch:
        kept, rows = self._survey.kept[0], self.rows[0]
        return Batch(next(self._isolated(self._seed), (kept,))[0] if read_again else kept, rows)

    def fixed(self) -> Iterator[Batch]:
        """Yield the same batches, with the same augmentation, whatever is drawn in between."""
        contents = self._survey.kept if self.in_memory else self._read_again()
        return itertools.starmap(Batch, zip(contents, self.rows, strict=False))

    def epoch(self, place: Place | None = None) -> Iterator[Batch]:
        """Yield one pass for training, or what is left of it at a ``place``.

        Without one, the order comes from the global generators.
        """
        twin = self._with_workers() if self._renews else None
        if self._draws is not None:
            self._draws.batches = self._draws.at(place)
        pairs = self._read_on() if twin is None else self._read(twin)
        if self.endless:
            pairs = itertools.islice(pairs, STREAM_BATCHES)
        # A loader that shuffles by itself begins anew. To reach a place it would have to read far
        # more than it then trains on.
        elif place and self._draws is None and not self.shuffles:
            if not isinstance(self._source, list):
                pairs = isolated(pairs, f"{self._seed}/{place.epoch}", self.generators)
            pairs = itertools.islice(pairs, place.batch, None)
        time_major = not self.counts_rows and self._survey.time_major
        return (Batch(x, rows or rows_in(shapes_of(x), time_major)) for x, rows in pairs)

    def regrouped(self, batches: Sequence[int], cuts: Sequence[Cut]) -> list[list[Batch]]:
        """Read these ``batches`` of the fixed pass once, and make each cut of their rows.

        It raises an error if they cannot be joined.
        """
        sizes = [self.rows[i] for i in batches]
        places = [cut(sizes) for cut in cuts]
        every = [own for some in places for own in some]
        if self.counts_rows and self._source.collate_fn is not default_collate:
            contents = iter(self._collated_again(batches, every))
        else:
            whole = concatenate([x.content for x in _chosen(self.fixed(), batches)], sizes)
            contents = (pick(whole, own, sum(sizes)) for own in every)
        return [[Batch(next(contents), len(own)) for own in some] for some in places]

    @contextmanager
    def workers(self, seed: int) -> Iterator[None]:
        """Keep any workers from one pass to the next, and seed them when they start."""
        self._workers_seed = seed
        if self._workers is not None and has_lost_workers(self._workers):
            self._workers = None
        try:
            yield
        except BaseException:  # Ctrl-C may have reached the workers too.
            self._workers, self._replay, self._ongoing = None, None, iter(())
            raise
        finally:
            self._workers_seed = None
            if not getattr(self._source, "persistent_workers", False):
                self._workers = self._replay = None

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
    def _promised(self) -> list[int] | None:
        """The rows of each batch, where torch's own samplers tell them without a reading."""
        source = self._source
        if not self.counts_rows or isinstance(source.dataset, IterableDataset):
            return None
        batcher = source.batch_sampler
        if type(batcher) is not BatchSampler or type(batcher.sampler) not in _STOCK_SAMPLERS:
            return None
        if len(source) >= most_batches(source):
            return None
        full, rest = divmod(len(cast(Sized, batcher.sampler)), batcher.batch_size)
        return [batcher.batch_size] * full + [rest] * bool(rest and not batcher.drop_last)

    @cached_property
    def _survey(self) -> _Survey:
        most = most_batches(self._source)
        kept: list[Any] = []
        shapes, counts, prints, size = [], [], [], 0
        for content, count in itertools.islice(self._isolated(self._seed), most):
            shapes.append(shapes_of(content))
            counts.append(count)
            prints += [fingerprint(content)] if self._replayable else []
            if not kept or (size := size + bytes_in(shapes[-1])) <= _KEPT_BYTES:
                # A loader may use its memory again, and a worker's is a file held open.
                listed = isinstance(self._source, list)
                kept.append(content if listed else map_plain(torch.clone, content))
        if not kept:
            raise ValueError(
                f"{self._label} is an empty loader: it gave no batch "
                "(drop_last=True does that to a data set smaller than the batch size)"
            )
        time_major = not self.counts_rows and is_time_major(shapes)
        rows = [
            count or rows_in(shape, time_major) for count, shape in zip(counts, shapes, strict=True)
        ]
        end = STREAM_BATCHES if len(rows) == most else None
        return _Survey(rows[:end], kept[:end], time_major, end is not None, prints)

    @cached_property
    def _renews(self) -> bool:
        """Whether a stream that is opened anew gives new rows, rather than its first ones again."""
        if not self.endless:
            return True
        opening = [x for x, _ in itertools.islice(self._isolated(seed=1), STREAM_BATCHES)]
        before, after = row_sums(self._survey.kept), row_sums(opening)
        return len(after) > 0 and bool(np.isin(after, before).mean() < 0.01)

    def _read_again(self) -> Iterator[Any]:
        """Yield the fixed pass, from new workers wherever those that were kept stray from it."""
        done, prints = 0, self._survey.fingerprints
        if self._replayable and (self._workers_seed is not None or self._source.persistent_workers):
            # A pass that begins meanwhile must not take over these workers.
            replay, self._replay = self._replay, None
            if replay is None or has_lost_workers(replay):
                replay = self._twin(persistent=True)
                if self.counts_rows:
                    replaying(replay)
            pairs = isolated(self._read(replay), self._seed, self.generators)
            try:
                for (content, _), expected in zip(pairs, prints[: len(self.rows)], strict=False):
                    if fingerprint(content) != expected or not (expected or self.counts_rows):
                        self._replayable = False
                        break
                    yield content
                    done += 1
            finally:
                self._replay = replay if self._replayable else None
        if done < len(self.rows):
            yield from (x for x, _ in itertools.islice(self._isolated(self._seed), done, None))

    def _read_on(self) -> Iterator[tuple[Any, int | None]]:
        while True:
            for pair in self._ongoing:  # noqa: UP028, as `yield from` would close it with us.
                yield pair
            self._ongoing = self._read(self._twin(persistent=False))

    def _isolated(self, seed: Seed) -> Iterator[tuple[Any, int | None]]:
        return isolated(self._read(self._twin(persistent=False)), seed, self.generators)

    def _twin(self, persistent: bool) -> Any:
        source = self._source
        if not self._stock:
            same = not (persistent or (self.fresh and source.persistent_workers))
            return source if same else altered(source, persistent_workers=persistent)
        collate = Counting(source.collate_fn) if self.counts_rows else source.collate_fn
        return altered(source, collate_fn=collate, persistent_workers=persistent)

    @cached_property
    def _draws(self) -> Draws | None:
        """The indices of the training batches, if a copy of the loader can be told those."""
        source = self._source
        if not self.fresh or isinstance(source.dataset, IterableDataset) or self.endless:
            return None
        return Draws(source, self._seed) if follows_its_sampler(source) else None

    def _with_workers(self) -> Any:
        def twin(persistent: bool) -> Any:
            loader = self._twin(persistent)
            return loader if self._draws is None else drawing(loader, self._draws)

        wanted = self.fresh and self._source.num_workers and not self._indexes_tensors
        if not wanted or self._workers_seed is None:
            return twin(persistent=False)
        if self._workers is None:
            workers = twin(persistent=True)
            if self._draws is not None:
                self._draws.batches = []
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
            yield from zip(twin, promised_rows(twin), strict=False)

    def _collated_again(self, batches: Sequence[int], places: list[Indices]) -> list[Any]:
        def one_batch() -> Iterator[list[Any]]:
            yield [row for rows in _chosen(self._source.batch_sampler, batches) for row in rows]

        collate = Regrouping(self._source.collate_fn, places)
        with seeded(self._seed, self.generators):
            return cast(list[Any], read_once(self._source, one_batch(), collate))


def _chosen(items: Iterable[T], places: Sequence[int]) -> list[T]:
    wanted, leading = set(places), itertools.islice(items, max(places) + 1)
    found = {i: item for i, item in enumerate(leading) if i in wanted}
    return [found[i] for i in places]
