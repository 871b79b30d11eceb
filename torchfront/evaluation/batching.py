"""Scoring on a loader, where an objective need not be the mean of its batches' values.

A parity gap is not, nor is a loss over the rows that happen to have a label. Such objectives are
measured on all rows at once where those fit in memory.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import compress, islice, product
from typing import NamedTuple

import numpy as np
import torch

from ..base.arrays import Floats, Mask, to_host
from ..base.box import Box
from ..base.trees import count_rows, take_rows
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.data import Data
from ..loading.loaders import LONGEST_STREAM, STREAM_BATCHES
from ..models.backends import Loop
from ..models.function import Function
from ..objectives import as_vector
from ..sets.member import Member
from .backend_choice import work_of

# In elements that a forward pass saves; see ``work_of``. The first is about 0.5 GB.
_MOST_WORK, _TRIAL_WORK = 2**27, 2**22
_TRIAL_BATCHES = 3
_TOLERANCE = 1e-4
_MOST_NAMED = 20


class _Pass(NamedTuple):
    values: Floats
    """``[batches, m]``."""
    rows: Floats
    constant: Mask
    """Where a value does not come from the variables, as a zero for "no labels here" does not."""

    @property
    def mean(self) -> Floats:
        return self.rows @ self.values / self.rows.sum()


def settle_scoring(function: Function, data: Data, member: Member, box: Box) -> Floats | None:
    """Choose how ``data`` is scored. Return the values of ``member`` if they are the plain mean."""
    if (loader := data.loader) is None:
        return None
    if loader.endless:
        warn(
            f"{data.label} has no length and gave over {LONGEST_STREAM} batches, so members are "
            f"scored on its first {STREAM_BATCHES}; if it has an end, give its data set a __len__"
        )
    seen = _pass(function, member, data.fixed_minibatches())
    undefined = np.isnan(seen.values) | (seen.constant & ~seen.constant.all(0))
    count = len(seen.rows)
    if count == 1:
        return seen.mean
    # An exact zero in only some batches may stand for "no rows here", wherever in the pass it is.
    zero = seen.values == 0
    thorough = bool((zero.any(0) & ~zero.all(0)).any())
    trials = (member._replace(point=box.nearby(member.point)), member)
    suspects, room = _compare(function, data, trials, thorough)
    suspects |= undefined.any(0) | loader.uneven
    if not suspects.any():
        return seen.mean
    if room and loader.in_memory:
        with suppress(Exception):  # The batches have other shapes, or the model one batch size.
            whole = data.merged(count)
            _pass(function, member, [whole])
            data.score_at_once(whole)
            return None
    if undefined.all(0).any():
        return None  # The start is refused, with the objective's name.
    if undefined.any():
        data.score_where_defined(~undefined)
    elif not loader.uneven and _draws_noise(function, data, member):
        return seen.mean  # Another draw explains the difference.
    skipped = f" and skip {undefined.any(1).sum()} of {count} batches where they are undefined"
    names = list(compress(function.outputs.labels, suspects))[:_MOST_NAMED]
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
            output = function(Loop(function, function.tracked).leaves(member.point.clone()), batch)
            values.append(to_host(as_vector(output)))
            rows.append(batch.rows)
            constant.append([not value.requires_grad for value in output])
    return _Pass(np.array(values), np.array(rows, dtype=float), np.array(constant))


class _Comparison(NamedTuple):
    suspects: Mask
    """The objectives whose values depend on the batches."""
    room: bool = False
    """Whether all rows can be measured in one call."""


def _compare(
    function: Function, data: Data, trials: Iterable[Member], thorough: bool
) -> _Comparison:
    """Join some batches, or else split one, at the first of the ``trials`` where that works."""
    ways: list[Callable[..., _Comparison]] = [partial(_joined, thorough=thorough), _split]
    for compare, member in product(ways, trials):
        with suppress(Exception):  # The batches have other shapes, or the point is out of range.
            return compare(function, data, member)
    return _Comparison(np.zeros(len(function.outputs.labels), dtype=bool))


def _joined(function: Function, data: Data, member: Member, thorough: bool) -> _Comparison:
    count, one = data.epoch_size[0], work_of(function, member.point, data.first_of_training())
    few = min(count, _TRIAL_BATCHES, _MOST_WORK // one)
    # Work beyond that of the rows alone, as in a contrastive loss, grows by their square.
    excess = max(work_of(function, member.point, data.merged(few)) - few * one, 0)
    square = excess / (few * (few - 1))
    room = count * one + count**2 * square <= _MOST_WORK
    some = count if thorough and room else min(count, max(few, _TRIAL_WORK // one))
    some = some if some**2 * square <= _MOST_WORK else few
    apart = _pass(function, member, islice(data.fixed_minibatches(), some)).mean
    together = _pass(function, member, [data.merged(some)]).mean
    if data.loader and not data.loader.counts_rows:
        # Ready-made batches that were joined along time, not rows, depend on their order.
        backwards = _pass(function, member, [data.merged(some, backwards=True)]).mean
        marked = 10 * abs(backwards - together) > abs(apart - together)
        if (_differ(backwards, together) & marked).any():
            return _Comparison(np.zeros(len(function.outputs.labels), dtype=bool))
    return _Comparison(_differ(apart, together), room)


def _split(function: Function, data: Data, member: Member) -> _Comparison:
    first = data.first_of_training()
    order = torch.arange(count_rows(first.content, "a trial"), device="cpu")
    halves = [Batch(take_rows(first.content, rows), len(rows)) for rows in order.tensor_split(2)]
    apart, together = (_pass(function, member, batches).mean for batches in (halves, [first]))
    return _Comparison(_differ(apart, together))


def _draws_noise(function: Function, data: Data, member: Member) -> bool:
    first = [data.first_of_training()]
    return bool(_differ(*(_pass(function, member, first, seed).mean for seed in (1, 2))).any())


def _differ(a: Floats, b: Floats) -> Mask:
    return ~np.isclose(a, b, rtol=_TOLERANCE, atol=0, equal_nan=True)
