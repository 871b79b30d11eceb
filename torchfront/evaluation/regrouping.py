"""Two probes of how values depend on the grouping of rows into batches."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.attempts import attempt, attempt_or
from ..loading import cuts
from ..loading.batch import Batch
from ..loading.data import Data
from ..models.function import Function
from ..models.outputs import ShapeChangeError
from ..sets.member import Member
from .backend_choice import work_of
from .probe import VALUE_TOLERANCE, Reading, Verdict, probe

# In elements that a forward pass saves; see ``work_of``. They are about 0.5 GB and 16 MB.
MOST_WORK, TRIAL_WORK = 2**27, 2**22
_FEWEST_BATCHES, _REDRAWS = 3, 4
# How many batches ``survives_shuffle`` gets: where joining may change a value, and elsewhere.
MANY_SHUFFLED, FEW_SHUFFLED = 8, 2

Reader = Callable[..., Reading]
"""Given batches, it returns the mean over their rows. It takes ``draw=`` and ``gradients=``."""


def read(
    function: Function,
    member: Member,
    batches: Iterable[Batch],
    draw: int = 0,
    gradients: bool = False,
) -> Reading:
    """A ``Reader`` of the outputs. A model that has no backward pass in eval mode gives values."""
    role, rows, values, slopes = f"probe {draw}", [], [], []

    def jacobian(batch: Batch) -> tuple[Tensor, Tensor]:
        with function.open(columns=function.outputs.sample, role=role):
            function.bind_buffers(member.buffers)
            return function.loop.differentiated(member.point[None], batch)

    for batch in batches:
        rows.append(batch.rows)
        both = attempt(partial(jacobian, batch)) if gradients and not function.scoring else None
        slopes += [batch.rows * both[1]] if isinstance(both, tuple) else []
        if isinstance(both, tuple) and both[0].shape[1] == len(function.outputs.labels):
            values.append(both[0][0])
        else:
            values.append(function.values_at(member, batch, role=role))
    mean = torch.stack(slopes).sum(0) / sum(rows) if len(slopes) == len(rows) else None
    return Reading(np.average(to_host(torch.stack(values)), 0, rows)[None], mean)


class Room(NamedTuple):
    """The work of a call on k joined batches is ``k * linear + k**2 * square``."""

    linear: float
    square: float
    """As in a contrastive loss. It is infinite if the batches cannot be joined."""
    most: float = np.inf
    """The number of batches that may be held at once."""

    @classmethod
    def of(cls, function: Function, data: Data, point: Tensor) -> "Room":
        one = work_of(function, point, data.first_of_training())
        most = np.inf if data.loader and data.loader.in_memory else _FEWEST_BATCHES
        if 2 * one > MOST_WORK:
            return cls(one, np.inf, most)
        two = attempt(lambda: work_of(function, point, data.merged(2)))
        if isinstance(two, ShapeChangeError):
            raise two
        return cls(one, np.inf if isinstance(two, Exception) else max(two - 2 * one, 0) / 2, most)

    def fits(self, count: int, light: bool = False) -> bool:
        """Whether this many batches can be joined, and if ``light``, at hardly any cost."""
        work = count * self.linear + count**2 * self.square
        return count <= self.most and work <= (TRIAL_WORK if light else MOST_WORK)

    def choose(self, count: int, first: Iterable[int] = ()) -> list[int]:
        """Return the batches for a probe: the ``first``, the two ends, and others at random."""
        order = [*first, count - 1, 0, *np.random.default_rng(0).permutation(count).tolist()]
        size = 2 if self.fits(2) else _FEWEST_BATCHES
        while size < count and self.fits(size + 1, light=size >= _FEWEST_BATCHES):
            size += 1
        return list(dict.fromkeys(order))[:size]


def are_means(
    reader: Reader, data: Data, batches: Sequence[int], room: Room, slack: Floats | float = 0.0
) -> Verdict:
    """Is the mean over some ``batches`` the same when their rows are grouped otherwise?"""
    ways = [cuts.joined] * room.fits(len(batches)) + [cuts.dealt_in_halves, cuts.dealt]
    for some, cut in [*((batches, cut) for cut in ways), (batches[:1], cuts.dealt_in_halves)]:
        groups = cache(partial(data.regrouped, some, cuts.as_given, cut))
        paths = [partial(_read_cut, reader, groups, i) for i in (0, 1)]
        verdict = probe(paths[0], paths[1:], slack=slack)
        if verdict.known:
            break
    return verdict


def survives_shuffle(reader: Reader, data: Data, batches: Sequence[int]) -> Verdict:
    """Are the values of some joined ``batches`` the same in any order of their rows?

    If not, the batches have a meaning: their rows are pairs, or neighbours, or of one task.
    """
    ways = cuts.as_given, cuts.shuffled, *[cuts.joined] * (1 + _REDRAWS)

    def compare() -> Verdict:
        (part, *_), orders, whole, *again = data.regrouped(batches, *ways)
        # A gap may be nearly 0 on many rows, and all rounding. One batch shows its usual size.
        with warnings.catch_warnings(action="ignore"):
            usual = attempt_or(lambda: reader([part]).values[0], lambda: np.zeros(1))
        return probe(
            partial(reader, whole, gradients=True),
            [partial(reader, [x], gradients=x is orders[0]) for x in orders],
            [partial(reader, x, draw=i, gradients=True) for i, x in enumerate(again, start=1)],
            slack=VALUE_TOLERANCE * np.abs(np.nan_to_num(usual, posinf=0, neginf=0)),
        )

    return attempt_or(compare, lambda: Verdict("the batches cannot be joined"))


def _read_cut(reader: Reader, groups: Callable[[], list[list[Batch]]], i: int) -> Reading:
    return reader(groups()[i])
