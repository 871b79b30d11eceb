"""Scoring many rows of tensors in chunks, where that gives the values of one call on all."""

import math
from contextlib import suppress

import numpy as np
import torch

from ..base.arrays import Floats, to_host
from ..base.box import Box
from ..loading.data import Data
from ..models.function import Function
from ..sets.member import Member
from .backend_choice import work_of

# In elements that a forward pass saves; see ``work_of``. They are about 130 MB and 16 MB.
_MOST_WORK, _CHUNK_WORK = 2**25, 2**22
_TRIAL_ROWS, _FEWEST_ROWS = 8, 128
# An audit cuts its rows down to pairs, whose values vary so much that some lie beyond any hinge.
_AUDITED_ROWS, _AUDITED_CHUNKS = 32, 8
# A fallback to one call costs only memory, so little more than rounding is allowed.
_ROUNDINGS = 30


def settle_chunks(function: Function, data: Data, member: Member, box: Box) -> None:
    """Let ``data`` be scored in chunks, if it is large and the outputs are means over its rows."""
    if data.loader:
        return
    with suppress(Exception):  # The tensors are no rows, or the objectives need all of them.
        if (rows := data.count_rows()) < _FEWEST_ROWS:
            return
        few, more = (
            work_of(function, member.point, data.take(torch.arange(size, device="cpu")))
            for size in (_TRIAL_ROWS, 2 * _TRIAL_ROWS)
        )
        if (work := rows * (more - few) / _TRIAL_ROWS) > _MOST_WORK:
            count = min(math.ceil(work / max(_CHUNK_WORK, few)), rows // _TRIAL_ROWS)
            nearby = member._replace(point=box.nearby(member.point))
            every = torch.arange(rows, device="cpu")
            if count > 1 and _are_means(function, data, nearby, every, count):
                data.score_in_chunks(count)


def chunks_hold_at(function: Function, data: Data, member: Member, tolerance: Floats) -> bool:
    """Try some rows again, since a hinge may be a mean in some places only."""
    count = data.count_rows()
    rows = torch.arange(0, count, count // _AUDITED_ROWS, device="cpu")
    with suppress(Exception):
        return _are_means(function, data, member, rows, _AUDITED_CHUNKS, tolerance)
    return False


def _are_means(
    function: Function,
    data: Data,
    member: Member,
    rows: torch.Tensor,
    count: int,
    tolerance: Floats | float = 0.0,
) -> bool:
    """A mean is the same however the rows are cut: here into runs, and into twice as many combs."""

    def mean(parts: list[torch.Tensor]) -> Floats:
        loop, values = function.loop, []
        with function.open():
            for part in parts:
                function.bind_buffers(member.buffers)
                values.append(loop.values(member.point[None], data.take(part)))
        return np.average(to_host(torch.cat(values)), 0, [len(part) for part in parts])

    runs = mean(list(rows.tensor_split(count)))
    combs = mean([rows[i :: 2 * count] for i in range(2 * count)])
    allowed = _ROUNDINGS * torch.finfo(member.point.dtype).eps * np.abs(runs) + tolerance
    return bool(np.isfinite([runs, combs]).all() and (np.abs(runs - combs) <= allowed).all())
