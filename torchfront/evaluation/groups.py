"""Finding the smallest class or group of rows that an output is computed from.

A group's few rows may all agree by chance. Resampling then shows no uncertainty at all, so a bound
must know of the group by other means.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Indices, Mask
from ..base.box import Box
from ..loading.classes import RowClass
from ..sets.member import Member
from .confidence import varies
from .probe import differ
from .resampling import Resampler

FEWEST_ROWS = 20
"""Of the data, and of any group that a limit needs."""
# Small selections double in size until an output is undefined on at most this share of them.
_SMALL_SELECTIONS, _MOST_ABSENT = 24, 0.6
# Weights that move by this share change every loss, and hardly any count. A few selections show it.
_NUDGE, _NUDGED = 1e-4, 5
_DISTURBANCES = (0.1, 0.3, 1.0, 3.0, 10.0)
_MOST_CLASSES = 64


class Groups(NamedTuple):
    """Each entry is ``[k]``, for the k outputs."""

    rows: Floats
    """The size of the smallest group that it needs; 0 if that is tiny."""
    units: Floats
    """For a rate, its range: 1, or 100 for a percentage. For any other output, 0."""
    constant: Mask
    """Whether it was the same on all small selections of rows."""


def find_groups(resampler: Resampler, member: Member, estimates: Floats, sizes: Floats) -> Groups:
    """Each output is known to reach its entry of ``sizes``, which tells percentages from shares."""
    groups = _by_absence(resampler, member, sizes)
    for one in resampler.classes[:_MOST_CLASSES]:
        if (smaller := len(one.rows) < groups.rows / 2).any():
            groups.rows[smaller & _is_group(resampler, member, one, estimates)] = len(one.rows)
    return groups


def disturbed(member: Member) -> list[Member]:
    """Return made-up members on both sides of this one, at growing distances."""
    box = Box.parse(None, member.point)
    return [
        member._replace(point=box.nearby(member.point, side * share))
        for share in _DISTURBANCES
        for side in (1, -1)
    ]


def _by_absence(resampler: Resampler, member: Member, sizes: Floats) -> Groups:
    """Count how often an output is undefined on a few random rows.

    A group with the share p of the rows is absent from s of them with probability (1 - p)^s.
    """
    count, rng, k, size = resampler.count, np.random.default_rng(0), len(sizes), 2
    groups = Groups(np.zeros(k), np.zeros(k), np.zeros(k, dtype=bool))
    while not groups.rows.all() and size <= 2 * count / FEWEST_ROWS:
        some = [rng.choice(count, size, replace=False) for _ in range(_SMALL_SELECTIONS)]
        found = resampler.values([member], some, same_noise=True)[:, 0]
        absent = 1 - (defined := np.isfinite(found)).mean(0)
        for j in np.flatnonzero((absent <= _MOST_ABSENT) & (groups.rows == 0)):
            own, usable = found[defined[:, j], j], list(compress(some, defined[:, j]))
            groups.rows[j] = count * (1 - absent[j] ** (1 / size))
            groups.constant[j] = not varies(own)
            if _is_rate(resampler, member, j, usable[:_NUDGED], own[:_NUDGED]):
                # Where events are rare, only a much worse model shows the range.
                worse = resampler.values(disturbed(member)[-2:], usable[:2], same_noise=True)
                seen = np.abs([*own, *worse[..., j].flat, sizes[j]])
                largest = seen[np.isfinite(seen)].max()
                groups.units[j] = 1 if largest <= 1 else max(100, largest)
        size *= 2
    return groups


def _is_rate(
    resampler: Resampler, member: Member, j: int, selections: list[Indices], values: Floats
) -> bool:
    nearby = member._replace(point=Box.parse(None, member.point).nearby(member.point, _NUDGE))
    again = resampler.values([nearby], selections, same_noise=True)[:, 0, j]
    return bool((again == values).mean() > 0.5)


def _is_group(resampler: Resampler, member: Member, one: RowClass, estimates: Floats) -> Mask:
    """Mark the outputs that take a value within this class, also if its absence gives no NaN.

    They stay the same when its rows are repeated, but change when other rows join it.
    """
    count = resampler.count
    swollen = np.r_[:count, np.tile(one.rows, -(-count // (4 * len(one.rows))))]
    same = ~differ(resampler.values([member], [swollen], same_noise=True)[0, 0], estimates)
    if not same.any():
        return same
    # In a worst-group value, only the worse of two halves shows.
    halves = np.array_split(np.random.default_rng(0).permutation(count)[: resampler.room], 2)
    alone = resampler.values([member], halves, same_noise=True)[:, 0]
    batches = [
        one.joined_by(resampler.batch(np.r_[others, half]), len(others))
        for half, others in (halves, halves[::-1])
    ]
    return same & differ(resampler.on_batches(member, batches), alone).any(0)
