"""Scoring on a loader, where an objective need not be the mean of its batches' values.

A parity gap is not, nor is a loss over the rows that happen to have a label. Such objectives are
measured on all rows at once where those fit in memory, and so is any objective on few rows.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import torch

from ..base.arrays import Floats, Mask, to_host
from ..base.box import Box
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.columns import count_rows, take_rows
from ..loading.data import Data
from ..loading.loaders import STREAM_BATCHES
from ..models.function import Function
from ..objectives import as_vector
from ..sets.member import Member
from .backend_choice import work_of
from .chunks import chunks_hold_at

# In elements that a forward pass saves; see ``work_of``. The first is about 0.5 GB.
MOST_WORK, _TRIAL_WORK = 2**27, 2**22
_TRIAL_BATCHES = 3
_TOLERANCE = 1e-4
# A hinge or an abs() bends at zero, so members are tried again where an output is least, among
# those where it is this many times the tolerance.
_MOST_TRIED, _VISIBLE = 3, 10


class _Pass(NamedTuple):
    values: Floats
    """``[batches, m]``."""
    rows: Floats
    constant: Mask
    """Where a value does not come from the variables, as a zero for "no labels here" does not."""

    @property
    def mean(self) -> Floats:
        return self.rows @ self.values / self.rows.sum()

    @property
    def has_stray_zeros(self) -> bool:
        """An exact zero in only some batches may be a hinge's, or stand for "no rows here"."""
        zero = self.values == 0
        return bool((zero.any(0) & ~zero.all(0)).any())


def settle_scoring(function: Function, data: Data, member: Member, box: Box) -> Floats | None:
    """Choose how ``data`` is scored. Return the values of ``member`` if they are the plain mean."""
    if data.loader and data.loader.endless:
        warn(
            f"{data.label} has no length, or goes on far beyond it, so members are scored on its "
            f"first {STREAM_BATCHES} batches; if it has an end, give its data set a true __len__"
        )
    return _settle(function, data, member, [member._replace(point=box.nearby(member.point))])


def no_mean_at(
    function: Function, data: Data, members: Sequence[Member], outputs: Floats
) -> int | None:
    """Return a member at which objectives that were ``taken_for_means`` are none, if any."""
    if not data.taken_for_means:
        return None
    sizes = np.abs(np.nan_to_num(outputs, posinf=0, neginf=0))
    tolerance = _TOLERANCE * sizes.max(0)
    visible = np.where(sizes > _VISIBLE * tolerance, sizes, np.inf)[:, function.outputs.sample]
    small = [int(column.argmin()) for column in visible.T if np.isfinite(column).any()]
    for i in list(dict.fromkeys(small))[:_MOST_TRIED]:
        if data.in_chunks:
            if not chunks_hold_at(function, data, members[i], tolerance):
                return i
            continue
        # The outputs may be those of a checkpoint whose run measured all rows at once.
        seen = _pass(function, members[i], data.fixed_minibatches())
        thorough = seen.has_stray_zeros or bool(differ(seen.mean, outputs[i]).any())
        if (_compare(function, data, [members[i]], thorough).gaps > tolerance).any():
            return i
    return None


def resettled(function: Function, data: Data, member: Member) -> Data:
    """Return a copy of ``data`` that is scored as it must be at ``member``."""
    if data.taken_for_means:
        data = copy.copy(data)
        data.score_in_chunks(1)
        _settle(function, data, member, [])
    return data


def _settle(function: Function, data: Data, member: Member, nearby: list[Member]) -> Floats | None:
    if (loader := data.loader) is None:
        return None
    seen = _pass(function, member, data.fixed_minibatches())
    undefined = np.isnan(seen.values) | (seen.constant & ~seen.constant.all(0))
    count = len(seen.rows)
    if count == 1:
        return seen.mean
    thorough = seen.has_stray_zeros or not nearby  # Without any, an audit has found a gap.
    gaps, room, light = _compare(function, data, [*nearby, member], thorough)
    suspects, data.taken_for_means = (gaps > 0) | undefined.any(0) | loader.uneven, False
    if (light or (room and suspects.any())) and loader.in_memory:
        with suppress(Exception):  # The batches have other shapes, or the model one batch size.
            whole = data.merged(count)
            _pass(function, member, [whole])
            data.score_at_once(whole)
            return None
    if not suspects.any():
        data.taken_for_means = True
        return seen.mean
    if undefined.all(0).any():
        return None  # The start is refused, with the objective's name.
    if undefined.any():
        data.score_where_defined(~undefined)
    elif not loader.uneven and draws_noise(function, data, member):
        return seen.mean  # Another draw explains the difference.
    skipped = f" and skip {undefined.any(1).sum()} of {count} batches where they are undefined"
    names = function.outputs.named(suspects)
    warn(
        f"the values of {names} depend on how {data.label} is "
        "split into batches, and its rows cannot be measured at once; they are means over the "
        f"batches{skipped if undefined.any() else ''}, so use larger batches or pass tensors"
    )
    return None


def _pass(
    function: Function, member: Member, batches: Iterable[Batch], noise: int | None = None
) -> _Pass:
    values, rows, constant = [], [], []
    with function.open(noise):
        for batch in batches:
            function.bind_buffers(member.buffers)
            output = function(function.loop.leaves(member.point.clone()), batch)
            values.append(to_host(as_vector(output)))
            rows.append(batch.rows)
            constant.append([not value.requires_grad for value in output])
    return _Pass(np.array(values), np.array(rows, dtype=float), np.array(constant))


class _Comparison(NamedTuple):
    gaps: Floats
    """By how much each value depends on the batches; 0 within rounding."""
    room: bool = False
    """Whether all rows can be measured in one call."""
    light: bool = False
    """Whether that is so little work that batches would save nothing."""


def _compare(
    function: Function, data: Data, trials: Iterable[Member], thorough: bool
) -> _Comparison:
    """Join some batches, or else split one, at the first of the ``trials`` where that works."""
    ways: list[Callable[..., _Comparison]] = [partial(_joined, thorough=thorough), _split]
    for compare, member in product(ways, trials):
        with suppress(Exception):  # The batches have other shapes, or the point is out of range.
            return compare(function, data, member)
    return _Comparison(np.zeros(len(function.outputs.labels)))


def _joined(function: Function, data: Data, member: Member, thorough: bool) -> _Comparison:
    count, one = data.epoch_size[0], work_of(function, member.point, data.first_of_training())
    few = min(count, _TRIAL_BATCHES, MOST_WORK // one)
    # Work beyond that of the rows alone, as in a contrastive loss, grows by their square.
    excess = max(work_of(function, member.point, data.merged(few)) - few * one, 0)
    square = excess / (few * (few - 1))
    room = count * one + count**2 * square <= MOST_WORK
    some = count if thorough and room else min(count, max(few, _TRIAL_WORK // one))
    some = some if some**2 * square <= MOST_WORK else few
    apart = _pass(function, member, islice(data.fixed_minibatches(), some)).mean
    together = _pass(function, member, [data.merged(some)]).mean
    if data.loader and not data.loader.counts_rows:
        # Ready-made batches that were joined along time, not rows, depend on their order.
        backwards = _pass(function, member, [data.merged(some, backwards=True)]).mean
        marked = 10 * abs(backwards - together) > abs(apart - together)
        if (differ(backwards, together) & marked).any():
            return _Comparison(np.zeros(len(function.outputs.labels)))
    return _Comparison(_gaps(apart, together), room, count * one + count**2 * square <= _TRIAL_WORK)


def _split(function: Function, data: Data, member: Member) -> _Comparison:
    first = data.first_of_training()
    apart, together = (
        _pass(function, member, batches).mean for batches in (halves(first), [first])
    )
    return _Comparison(_gaps(apart, together))


def halves(batch: Batch) -> list[Batch]:
    count = count_rows(batch.content, "a trial")
    parts = torch.arange(count, device="cpu").tensor_split(2)
    return [Batch(take_rows(batch.content, rows, count), len(rows)) for rows in parts]


def draws_noise(function: Function, data: Data, member: Member) -> bool:
    first = [data.first_as_cut().copy()]
    return bool(differ(*(_pass(function, member, first, seed).mean for seed in (1, 2))).any())


def _gaps(a: Floats, b: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(differ(a, b), np.nan_to_num(np.abs(a - b), nan=np.inf), 0)


def differ(a: Floats, b: Floats) -> Mask:
    return ~np.isclose(a, b, rtol=_TOLERANCE, atol=0, equal_nan=True)
