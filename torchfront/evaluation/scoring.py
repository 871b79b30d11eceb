"""In which batches members are scored.

The plain path is one call on all rows of tensors, and the mean over a loader's own batches. Many
rows of tensors are cut into chunks, if the outputs are means over rows. A loader's batches are
joined, if the outputs are no such means, as a parity gap is not, or if that is hardly any work.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Mask, to_host
from ..base.attempts import attempt
from ..base.box import Box
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.data import Data
from ..loading.loaders import STREAM_BATCHES
from ..models.function import Function
from ..objectives import as_vector
from ..sets.member import Member
from .backend_choice import work_of
from .probe import VALUE_TOLERANCE, Reading, Verdict, differ, probe
from .regrouping import FEW_SHUFFLED, MANY_SHUFFLED, Reader, Room, are_means, read, survives_shuffle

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


def settle(
    function: Function, data: Data, member: Member, box: Box, trained: bool = False
) -> Floats | None:
    """Choose how ``data`` is scored. Return the outputs of ``member``, if that has shown them."""
    if data.loader:
        return settle_scoring(function, data, member, box)
    return settle_chunks(function, data, member, box, trained)


def settle_chunks(
    function: Function, data: Data, member: Member, box: Box, trained: bool = False
) -> Floats | None:
    """Let large tensors be scored in chunks, if the outputs are means over their rows.

    An untrained member may give all rows one output, so the proof is then made off it.
    """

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
        return None
    rows = torch.arange(data.count_rows(), device="cpu")
    reader = partial(read, function, member if trained else _nearby(member, box))
    # One call on all rows may not fit, but a mean is the same on contiguous and on strided chunks.
    contiguous, strided = rows.tensor_split(count), [rows[i :: 2 * count] for i in range(2 * count)]
    rounding = _ROUNDINGS * torch.finfo(member.point.dtype).eps
    if (mean := _mean_in_parts(reader, data, contiguous, strided, tolerance=rounding)) is None:
        return None
    data.score_in_chunks(count)
    return mean if trained else None


def defines_all(function: Function, data: Data, member: Member, box: Box) -> bool:
    """Whether each output has a value on some batch. A sample may lack a class or a group."""
    seen = attempt(lambda: _Pass.of(function, _nearby(member, box), data.batches()))
    if isinstance(seen, Exception):
        return False
    return bool((np.isfinite(seen.values) & (seen.values != 0)).any(0).all())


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
        _settle(function, data, member, box, seen)
    return seen.mean if data.in_batches and data.defined is None else None


def doubted_at(
    function: Function,
    data: Data,
    box: Box,
    members: Sequence[Member],
    outputs: Floats,
    whole_pass: bool,
) -> Member | None:
    """Probe the way of scoring again, and return a member at which it fails, if any.

    A ``whole_pass`` over a loader looks for the batches that are most likely to show that.
    """
    joined = bool(data.loader) and not data.in_batches and data.epoch_size[0] > 1
    if not (data.in_chunks or data.taken_for_means or joined):
        return None
    sizes = np.abs(np.nan_to_num(outputs, posinf=0, neginf=0))
    slack, count = VALUE_TOLERANCE * sizes.max(0), data.epoch_size[0]
    visible = np.where(sizes > _VISIBLE * slack, sizes, np.inf)[:, function.outputs.sample]
    small = [int(column.argmin()) for column in visible.T if np.isfinite(column).any()]
    room = Room.of(function, data, members[0].point) if data.loader else Room(0, 0)
    if joined:
        # An output near 0 may be only rounding error, so take the member whose outputs have the
        # largest geometric mean. So may the gradient at a trained member, so step off it.
        farthest_from_zero = np.log(sizes + slack + 1e-300).sum(1).argmax()
        member = _nearby(members[farthest_from_zero], box)
        verdict = survives_shuffle(
            partial(read, function, member), data, room.choose(count)[:FEW_SHUFFLED]
        )
        return member if verdict.refuted else None
    for i in list(dict.fromkeys(small))[: _MOST_TRIED if whole_pass else 1]:
        reader, batches = partial(read, function, members[i]), room.choose(count)
        if data.in_chunks:
            rows = torch.linspace(0, data.count_rows() - 1, 2 * _PAIRS, device="cpu").long()
            if _mean_in_parts(reader, data, [rows], rows.view(2, -1).T, slack=slack) is None:
                return members[i]
        else:
            if whole_pass:
                seen = _Pass.of(function, members[i], data.fixed_minibatches())
                if differ(seen.mean, outputs[i]).any() and room.fits(count):
                    # The outputs may be those of a checkpoint whose run had joined the batches.
                    batches = list(range(count))
                else:
                    batches = room.choose(count, seen.extremes)
            if are_means(reader, data, batches, room, slack).refuted:
                return members[i]
    return None


def resettled(function: Function, data: Data, member: Member, box: Box) -> Data:
    """Return a copy of ``data`` that is scored as it must be, since it failed at ``member``."""
    data = copy.copy(data)
    if data.loader:
        seen = _Pass.of(function, member, data.fixed_minibatches())
        _settle(function, data, member, box, seen, doubted=True)
    data.score_in_chunks(1)
    return data


def draws_noise(function: Function, data: Data, member: Member) -> bool:
    first = [data.first_as_cut().copy()]
    return bool(differ(*(read(function, member, first, draw).values for draw in (1, 2))).any())


def _settle(
    function: Function, data: Data, member: Member, box: Box, seen: _Pass, doubted: bool = False
) -> None:
    """Join the loader's batches, or else say which outputs are only means over them."""
    assert data.loader is not None
    room, count, undefined = Room.of(function, data, member.point), len(seen.rows), seen.undefined
    batches, may_join = room.choose(count, seen.extremes), data.loader.in_memory and data.in_batches
    reader, at_member = (partial(read, function, one) for one in (_nearby(member, box), member))
    means = are_means(at_member if doubted else reader, data, batches, room)
    if not means.known:  # The objectives need not be defined off the member.
        means = are_means(reader := at_member, data, batches, room)

    # The outputs that may be no means over rows. With one row in each batch, none is in doubt.
    suspects = undefined.any(0) | data.loader.uneven
    suspects |= max(seen.rows) > 1 if means.differing is None else means.differing
    suspects |= doubted and not suspects.any()
    data.score_loader(None, ~undefined if undefined.any() else None)
    data.taken_for_means = not suspects.any()
    if room.fits(count, light=True) or (suspects.any() and room.fits(2)):
        order = survives_shuffle(
            reader, data, batches[: MANY_SHUFFLED if suspects.any() else FEW_SHUFFLED]
        )
        if order and may_join and room.fits(count) and _join(function, data, member, seen):
            return
        # An output that depends on the order of the rows is meant per batch, and needs no warning.
        suspects &= True if order.differing is None else ~order.differing
    if undefined.all(0).any() or not suspects.any():
        return  # The former is refused at the start, with the objective's name.
    function.outputs.refuse_limits_on_rows(suspects, data.loader.rows[0])
    if undefined.any() or data.loader.uneven or not draws_noise(function, data, member):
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
    may, why = ("", "") if means.known else ("may ", f" ({means.reason})")
    warn(
        f"the values of {names} {may}depend on how {data.label} is split into batches, and its "
        f"rows cannot be measured at once{why}; they are means over the "
        f"batches{skip if skipped.any() else ''}, so use larger batches or pass tensors"
    )


def _mean_in_parts(
    reader: Reader, data: Data, *cuts: Iterable[Tensor], **limits: Any
) -> Floats | None:
    """Return the mean over two cuts of the rows of tensors, if it is the same on both."""
    means = []

    def mean(parts: Iterable[Tensor]) -> Reading:
        if not np.isfinite((found := reader(map(data.take, parts))).values).all():
            raise FloatingPointError("an output is undefined on some of the rows")
        means.append(found.values[0])
        return found

    return means[0] if probe(partial(mean, cuts[0]), [partial(mean, cuts[1])], **limits) else None


def _nearby(member: Member, box: Box) -> Member:
    return member._replace(point=box.nearby(member.point))
