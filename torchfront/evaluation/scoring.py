"""In which batches members are scored.

The plain path is one call on all rows of tensors, and the mean over a loader's own batches. Many
rows of tensors are cut into chunks, if the outputs are means over rows. A loader's batches are
joined, if the outputs are no such means, as a parity gap is not, or if that is hardly any work.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..base.arrays import Floats, Mask, to_host
from ..base.attempts import attempt
from ..base.box import Box
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.data import Data
from ..loading.loaders import STREAM_BATCHES
from ..models.function import Function
from ..models.outputs import ShapeChangeError
from ..objectives import as_vector
from ..sets.member import Member
from . import regrouping
from .backend_choice import work_of
from .probe import VALUE_TOLERANCE, Reading, Verdict, differ, probe
from .regrouping import Reader, Room, are_means, read, survives_shuffle

# In elements that a forward pass saves; see ``work_of``. They are about 130 MB and 16 MB.
_MOST_UNCUT, _CHUNK_WORK = 2**25, 2**22
_FEWEST_ROWS, _SMALLEST_CHUNK = 128, 8
# A fallback to one call costs only memory, so chunks may differ by little more than rounding.
_ROUNDINGS = 30
# Some rows are also cut down to pairs, whose values vary so much that some lie beyond any hinge.
_PAIRS = 16
# A hinge or an abs() bends at zero, so members are tried again where an output is least, among
# those where it is this many times the tolerance.
_MOST_TRIED, _VISIBLE = 3, 10


class _Pass(NamedTuple):
    values: Floats
    """``[batches, k]``."""
    rows: Floats
    constant: Mask
    """Where a value does not come from the variables, as a zero for "no labels here" does not."""

    @classmethod
    def of(cls, function: Function, member: Member, batches: Iterable[Batch]) -> "_Pass":
        values, rows, constant = [], [], []
        with function.open():
            for batch in batches:
                function.bind_buffers(member.buffers)
                output = function(function.loop.leaves(member.point.clone()), batch)
                values.append(to_host(as_vector(output)))
                rows.append(batch.rows)
                constant.append([not value.requires_grad for value in output])
        return cls(np.array(values), np.array(rows, dtype=float), np.array(constant))

    @property
    def mean(self) -> Floats:
        return self.rows @ self.values / self.rows.sum()

    @property
    def undefined(self) -> Mask:
        return np.isnan(self.values) | (self.constant & ~self.constant.all(0))

    @property
    def extremes(self) -> list[int]:
        """The batches with each output's least and greatest value, the widest apart first."""
        values = np.nan_to_num(self.values, posinf=0, neginf=0)
        widths = np.ptp(values, axis=0) / np.maximum(np.abs(values).max(0), 1e-300)
        ends = np.stack([values.argmin(0), values.argmax(0)], 1)[np.argsort(-widths)]
        return [int(i) for i in ends.ravel()]


def settle_chunks(function: Function, data: Data, member: Member, box: Box) -> None:
    """Let ``data`` be scored in chunks, if it is large and the outputs are means over its rows."""

    def chunks() -> int:
        if (rows := data.count_rows()) < _FEWEST_ROWS:
            return 1
        few, more = (
            work_of(function, member.point, data.take(torch.arange(size, device="cpu")))
            for size in (_SMALLEST_CHUNK, 2 * _SMALLEST_CHUNK)
        )
        work = rows * (more - few) / _SMALLEST_CHUNK
        count = min(math.ceil(work / max(_CHUNK_WORK, few)), rows // _SMALLEST_CHUNK)
        return count if work > _MOST_UNCUT else 1

    # The tensors may be no rows, or the objectives may need all of them.
    if data.loader or isinstance(count := attempt(chunks), Exception) or count == 1:
        return
    rows = torch.arange(data.count_rows(), device="cpu")
    reader = partial(read, function, member._replace(point=box.nearby(member.point)))
    # One call on all rows may not fit, but a mean is the same on runs of rows and on combs.
    runs, combs = rows.tensor_split(count), [rows[i :: 2 * count] for i in range(2 * count)]
    paths = [partial(_on_rows, reader, data, parts) for parts in (runs, combs)]
    rounding = _ROUNDINGS * torch.finfo(member.point.dtype).eps
    if probe(paths[0], paths[1:], tolerance=rounding):
        data.score_in_chunks(count)


def settle_scoring(function: Function, data: Data, member: Member, box: Box) -> Floats | None:
    """Choose how a loader is scored. Return the values of ``member`` if they are the plain mean."""
    if data.loader is None:
        return None
    if data.loader.endless:
        warn(
            f"{data.label} has no length, or goes on far beyond it, so members are scored on its "
            f"first {STREAM_BATCHES} batches; if it has an end, give its data set a true __len__"
        )
    seen = _Pass.of(function, member, data.fixed_minibatches())
    if len(seen.rows) > 1:
        _settle(function, data, [member._replace(point=box.nearby(member.point)), member], seen)
    return seen.mean if data.in_batches and data.defined is None else None


def doubted_at(
    function: Function, data: Data, members: Sequence[Member], outputs: Floats, whole_pass: bool
) -> int | None:
    """Probe the way of scoring again, and return one of the ``members`` at which it fails.

    A ``whole_pass`` over a loader looks for the batches that are most likely to show that.
    """
    joined = bool(data.loader) and not data.in_batches
    if not (data.in_chunks or data.taken_for_means or joined):
        return None
    sizes = np.abs(np.nan_to_num(outputs, posinf=0, neginf=0))
    slack, count = VALUE_TOLERANCE * sizes.max(0), data.epoch_size[0]
    visible = np.where(sizes > _VISIBLE * slack, sizes, np.inf)[:, function.outputs.sample]
    small = [int(column.argmin()) for column in visible.T if np.isfinite(column).any()]
    room = Room.of(function, data, members[0].point) if data.loader else None
    for i in list(dict.fromkeys(small))[: 1 if joined else _MOST_TRIED]:
        reader, first = partial(read, function, members[i]), []
        if room is None:
            rows = torch.linspace(0, data.count_rows() - 1, 2 * _PAIRS, device="cpu").long()
            paths = [partial(_on_rows, reader, data, x) for x in ([rows], rows.view(2, -1).T)]
            verdict = probe(paths[0], paths[1:], slack=slack)
        elif joined:
            verdict = survives_shuffle(reader, data, room.choose(count))
        else:
            if whole_pass:
                seen = _Pass.of(function, members[i], data.fixed_minibatches())
                # The outputs may be those of a checkpoint whose run had joined the batches.
                first = seen.extremes
                if differ(seen.mean, outputs[i]).any() and room.fits(count, regrouping.MOST_WORK):
                    room = Room(0, 0)
            verdict = are_means(
                reader, data, room.choose(count, first), room.square < np.inf, slack
            )
        if not verdict:
            return i
    return None


def resettled(function: Function, data: Data, member: Member) -> Data:
    """Return a copy of ``data`` that is scored as it must be at a ``member`` that was doubted."""
    data = copy.copy(data)
    if data.loader:
        seen = _Pass.of(function, member, data.fixed_minibatches())
        _settle(function, data, [member], seen, doubted=True)
    data.score_in_chunks(1)
    return data


def draws_noise(function: Function, data: Data, member: Member) -> bool:
    first = [data.first_as_cut().copy()]
    return bool(differ(*(read(function, member, first, draw).values for draw in (1, 2))).any())


def _settle(
    function: Function, data: Data, members: list[Member], seen: _Pass, doubted: bool = False
) -> None:
    """Probe at the first of the ``members`` where the objectives are defined."""
    assert data.loader is not None
    count, undefined, room = (
        len(seen.rows),
        seen.undefined,
        Room.of(function, data, members[-1].point),
    )
    batches, was_joined = room.choose(count, seen.extremes), not data.in_batches
    for member in members:
        reader = partial(read, function, member)
        if (means := are_means(reader, data, batches, room.square < np.inf)).known:
            break
    if isinstance(means.error, ShapeChangeError):
        raise means.error
    unknown = means.differing is None and max(seen.rows) > 1
    suspects = undefined.any(0) | data.loader.uneven | unknown
    suspects |= False if means.differing is None else means.differing
    suspects |= doubted and not suspects.any()
    data.score_loader(None, ~undefined if undefined.any() else None)
    data.taken_for_means = not suspects.any()
    if room.fits(count, regrouping.TRIAL_WORK) or (suspects.any() and room.square < np.inf):
        order = survives_shuffle(reader, data, batches)
        fits = data.loader.in_memory and room.fits(count, regrouping.MOST_WORK)
        if order and fits and not was_joined and _join(function, data, members[-1], seen):
            return
        # Such outputs belong to the user's batches, so their mean over those is what was asked for.
        suspects &= True if order.differing is None else ~order.differing
    if undefined.all(0).any() or not suspects.any():
        return  # The former is refused at the start, with the objective's name.
    if undefined.any() or data.loader.uneven or not draws_noise(function, data, members[-1]):
        _warn_of_batches(function.outputs.named(suspects), data, undefined.any(1), means)


def _join(function: Function, data: Data, member: Member, apart: _Pass) -> bool:
    """Join all batches, unless an output then drops out, as a loss for batches of one task may."""
    if isinstance(whole := attempt(partial(data.merged, len(apart.rows))), Exception):
        return False
    seen = attempt(partial(_Pass.of, function, member, [whole]))
    if isinstance(seen, Exception) or (seen.constant[0] & ~apart.constant.all(0)).any():
        return False
    data.score_loader(whole)
    data.taken_for_means = False
    return True


def _warn_of_batches(names: list[str], data: Data, skipped: Mask, means: Verdict) -> None:
    skip = f" and skip {skipped.sum()} of {len(skipped)} batches where they are undefined"
    may, why = ("may ", f" ({means.reason})") if means.error else ("", "")
    warn(
        f"the values of {names} {may}depend on how {data.label} is split into batches, and its "
        f"rows cannot be measured at once{why}; they are means over the "
        f"batches{skip if skipped.any() else ''}, so use larger batches or pass tensors"
    )


def _on_rows(reader: Reader, data: Data, parts: Iterable[torch.Tensor]) -> Reading:
    return reader(map(data.take, parts))
