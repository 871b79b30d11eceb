"""Measuring members on rows drawn again from the data: the bootstrap (Efron, 1979).

It only calls the user's function on other selections of rows. So it needs no loss for each row, and
serves a gap, a ratio or a quantile as it does a mean.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
import torch

from ..base.arrays import Floats, Indices, Mask, as_index
from ..base.attempts import attempt, describe
from ..base.box import Box
from ..base.precision import without_autocast
from ..base.randomness import Noise
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.classes import RowClass, row_classes
from ..loading.cuts import Cut
from ..loading.data import Data
from ..models.function import Function
from ..models.layout import Layout
from ..models.outputs import Outputs
from ..models.state import Attributes
from ..sets.member import Member
from .measuring import fitted_to
from .meter import Meter
from .probe import VALUE_TOLERANCE, differ
from .regrouping import Room
from .scoring import settle_chunks

_ERROR_RESAMPLES = 200
# Selections are made together, from one reading of a loader, up to this many rows.
_ROWS_AT_ONCE = 2**14
# Rounding may move a row across a threshold, which changes a value by far less than its error.
_ROUNDING_ERRORS, _NOISY_ERRORS = 0.25, 5.0

NO_SAMPLE = (
    "change when the rows are shuffled or measured again, so they depend on the order of the rows, "
    "on how those are split into batches, or on earlier calls"
)


class _SelectionMeter(Meter):
    def on(self, members: Sequence[Member], selections: list[list[Batch]], role: str) -> Floats:
        """Return ``[selections, N, k]``, with NaN where the objectives fail."""
        found = attempt(
            partial(self._collect, members, [x for batches in selections for x in batches], role)
        )
        if isinstance(found, Exception):
            if len(selections) > 1:
                return np.vstack([self.on(members, [one], role) for one in selections])
            if len(members) > 1:
                return np.hstack([self.on([one], selections, role) for one in members])
            return np.full((1, 1, len(self._function.outputs.metrics)), np.nan)

        def value(own: slice, parts: dict[str, list[Any]], rows: list[int]) -> Floats:
            return self._values({x: parts[x][own] for x in parts}, rows[own], strict=False)

        ends = pairwise(accumulate(map(len, selections), initial=0))
        return np.array([[value(slice(*pair), *one) for one in found] for pair in ends])


class Resampler:
    """Gives some scalar outputs, in the user's sign, on any selection of the rows."""

    @without_autocast()
    def __init__(
        self,
        objectives: Callable[..., Any],
        source: Any,
        members: list[Member],
        layout: Layout | None,
        outputs: Outputs,
        names: Sequence[str],
    ) -> None:
        """The ``outputs`` have learnt their roles from these objectives."""
        if layout:
            layout, members = fitted_to(objectives, layout, members)
        self.members, self.names, device = members, list(names), members[0].point.device
        self._data = data = Data(source, device)
        self.count = _count_rows(data)
        if data.loader is None:  # Then ``take`` need not count the rows at each call.
            self._data = data = data.with_batch_size(self.count)
        self._restore = Attributes(objectives).restore
        self._resamples: dict[int, list[np.ndarray]] = {}

        def build(tracked: bool, rows_only: bool, roles: Outputs) -> Function:
            function = Function(objectives, layout, device, True, tracked, rows_only, roles)
            function.expect(set().union(*(own for _, own in members)), host_noise=True)
            function.copy_data()
            function.before_call = self._restore
            return function

        def prepare(rows_only: bool, tracked: bool) -> None:
            self.room = self._find_room(build(tracked, rows_only, copy(outputs)))
            """The most rows that one call can take."""
            # As metrics, all outputs come from one call, and only the wanted ones are computed.
            function = build(tracked, rows_only, roles := Outputs(metrics=names))
            first = self.batch(np.arange(self.room))
            with function.open(noise=0):
                before = Noise(device, host=True)
                function.metrics(function.loop.leaves(members[0].point.clone()), first)
                drawn = before.differences(Noise(device, host=True))
            # Rewinding Python's and NumPy's generators takes longer than a small model does.
            function.expect(function.written, host_noise=bool(drawn - {"torch"}))
            self._meter = _SelectionMeter(function, data)
            self._columns = [roles.metrics.index(name) for name in names]

        failures = []
        for way in product((False,) if layout else (False, True), (True, False)):
            if (failure := attempt(partial(prepare, *way))) is None:
                return
            failures.append(failure)
        raise ValueError(f"the objectives fail on resampled rows ({describe(failures[0])})")

    @without_autocast()
    def values(
        self, members: Sequence[Member], selections: Iterable[Indices], same_noise: bool = False
    ) -> Floats:
        """Return ``[selections, members, outputs]``. A noisy model draws anew for each."""
        if same_noise or not self._noisy.any():
            return self._values(members, selections, draw=0)
        return np.vstack([self._values(members, [x], i) for i, x in enumerate(selections)])

    @without_autocast()
    def on_batches(self, member: Member, batches: list[Batch]) -> Floats:
        """Return ``[batches, outputs]``."""
        return self._measure([member], [[batch] for batch in batches], draw=0)[:, 0]

    def batch(self, rows: Indices) -> Batch:
        return self._batches([[rows]])[0][0]

    @cached_property
    def whole(self) -> Batch:
        if self._data.loader:
            return self.batch(np.arange(self.count))
        return self._data.tensors._replace(rows=self.count)

    @cached_property
    def classes(self) -> list[RowClass]:
        return row_classes(self.whole)

    def resamples(self, count: int) -> Iterator[Indices]:
        """Yield selections with replacement in which each row occurs ``count`` times in all.

        That balance (Davison, Hinkley and Schechtman, 1986) makes the mean of their means exact.
        """
        if count not in self._resamples:
            rng, left = np.random.default_rng(count), np.full(self.count, count)
            drawn = self._resamples[count] = []
            for _ in range(count):
                drawn.append(rng.multivariate_hypergeometric(left, self.count).astype(np.uint8))
                left -= drawn[-1]
        return (np.repeat(np.arange(self.count), x) for x in self._resamples[count])

    def unordered(self, members: Sequence[Member], estimates: Floats, errors: Floats) -> Mask:
        """Mark the outputs whose ``estimates`` come again from shuffled rows, as a sample's do."""
        order = np.random.default_rng(0).permutation(self.count)
        found = self.values(members, [order, np.roll(order, self.count // 2 + 1)[::-1]])
        slack = np.where(self._noisy, _NOISY_ERRORS, _ROUNDING_ERRORS) * np.nan_to_num(errors)
        close = np.isclose(found, estimates, VALUE_TOLERANCE, slack)
        return (close | ~np.isfinite(estimates)).all((0, 1)) & self._repeatable

    @cached_property
    def _noisy(self) -> Mask:
        """The outputs that depend on a random draw."""
        draws = np.vstack([self._values(self._few, [np.arange(self.count)], i) for i in range(3)])
        return differ(draws[1:], draws[0]).any((0, 1))

    @cached_property
    def _repeatable(self) -> Mask:
        """The outputs that do not remember the rows of an earlier call."""
        whole = np.arange(self.count)
        found = self.values(self._few, [whole, whole[: self.count // 2], whole], same_noise=True)
        return ~differ(found[0], found[2]).any(0)

    @property
    def _few(self) -> list[Member]:
        return self.members[:: max(len(self.members) // 2, 1)]

    def _find_room(self, function: Function) -> int:
        data, first = copy(self._data), self.members[0]
        if data.loader is None:
            settle_chunks(function, data, first, Box.parse(None, first.point))
            return -(-self.count // data.calls)
        room = Room.of(function, data, first.point)._replace(most=np.inf)
        return self.count if room.fits(data.epoch_size[0]) else max(data.loader.rows)

    def _values(
        self, members: Sequence[Member], selections: Iterable[Indices], draw: int
    ) -> Floats:
        cuts = (list(map(self._cut, some)) for some in _bundled(selections))
        return np.vstack([self._measure(members, self._batches(x), draw) for x in cuts])

    def _cut(self, rows: Indices) -> list[Indices]:
        pieces = 1 if self.room == self.count else -(-len(rows) // self.room)
        return np.array_split(rows, pieces) if pieces > 1 else [rows]

    def _batches(self, cuts: list[list[Indices]]) -> list[list[Batch]]:
        data, cpu = self._data, torch.device("cpu")
        if data.loader:
            return data.regrouped(range(data.epoch_size[0]), *map(_fixed_cut, cuts))
        return [[data.take(as_index(rows, cpu)) for rows in cut] for cut in cuts]

    def _measure(
        self, members: Sequence[Member], selections: list[list[Batch]], draw: int
    ) -> Floats:
        # The user did not ask for these calls, and so is spared their warnings.
        with warnings.catch_warnings(action="ignore"), torch.inference_mode(False):
            found = self._meter.on(members, selections, f"resample {draw}")
        self._restore()
        return found[..., self._columns]


def _fixed_cut(places: list[Indices]) -> Cut:
    return lambda sizes: places


def _bundled(selections: Iterable[Indices]) -> Iterator[list[Indices]]:
    some: list[Indices] = []
    for rows in selections:
        if some and sum(map(len, some)) + len(rows) > _ROWS_AT_ONCE:
            yield some
            some = []
        some.append(rows)
    yield some


def standard_errors(resampler: Resampler, estimates: Floats) -> Floats:
    """Return those of the ``estimates [N, k]``. Where there is none, it is NaN, with a warning."""
    members = resampler.members
    draws = resampler.values(members, resampler.resamples(_ERROR_RESAMPLES))
    with np.errstate(invalid="ignore"):
        errors = draws.std(0, ddof=1)
    unordered = resampler.unordered(members, estimates, errors)
    undefined = (~np.isfinite(errors) & np.isfinite(estimates)).any(0) & unordered
    too_few = "are undefined on some resamples of the rows, so a class or a group has too few rows"
    for chosen, reason in ((~unordered, NO_SAMPLE), (undefined, too_few)):
        if names := [name for name, flag in zip(resampler.names, chosen, strict=True) if flag]:
            warn(f"{names} {reason}; their standard errors are NaN")
    return np.where(unordered & np.isfinite(estimates), errors, np.nan)


def _count_rows(data: Data) -> int:
    if data.loader is None:
        count = data.count_rows("resampling")
    elif data.loader.uneven:
        raise ValueError(
            "loaders of different lengths cannot be resampled together; pass them one at a time"
        )
    elif isinstance(error := attempt(partial(data.merged, min(data.epoch_size[0], 2))), Exception):
        raise ValueError(f"the rows of this loader cannot be resampled ({describe(error)})")
    else:
        count = data.epoch_size[1]
    if count < 2:
        raise ValueError(f"resampling needs several rows, got {count}")
    return count
