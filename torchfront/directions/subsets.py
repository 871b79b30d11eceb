"""The subsets of objectives that exploration descends, and their directions (equation 3)."""

from functools import cache, partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import as_index
from ..base.box import Box
from ..base.precision import precise
from .descent import chunk_rows, common_dual
from .dual import GAP, Room, clip

_ALL_UP_TO = 5
# There may be 2^m subsets. So many are explored between two looks at the clock.
_MOST_AT_ONCE = 256

Subsets = tuple[tuple[tuple[int, ...], ...], ...]
"""In groups of one size."""


@cache
def subsets(m: int, every: bool) -> Subsets:
    """Return the proper subsets, grouped by rising size and in lexical order within a size.

    Beyond five objectives, unless ``every`` is set, these are the m single objectives and the m
    subsets that leave one out.
    """
    sizes = range(1, m) if every or m <= _ALL_UP_TO else (1, m - 1)
    return tuple(tuple(combinations(range(m), size)) for size in sizes)


def in_batches(groups: Subsets) -> list[Subsets]:
    if sum(map(len, groups)) <= _MOST_AT_ONCE:
        return [groups]
    return [(x[i : i + _MOST_AT_ONCE],) for x in groups for i in range(0, len(x), _MOST_AT_ONCE)]


def partial_directions(
    jacobians: Tensor, slack: Tensor, points: Tensor, box: Box, solver: str, groups: Subsets
) -> tuple[Tensor, Tensor]:
    """Return ``v^I [N, S, n]`` and ``θ^I [N, S]``."""
    room = box.room(points)
    weights, theta = partial_duals(jacobians, room, solver, slack, groups)
    # A row that is not finite has no weight in a direction whose θ is known.
    directions = -weights.bmm(precise(jacobians).nan_to_num(0, 0, 0))
    directions = clip(directions, room and (room[0][:, None], room[1][:, None]))
    return directions.to(points.dtype).to(points.device), theta


def partial_duals(
    jacobians: Tensor, room: Room, solver: str, slack: Tensor, groups: Subsets, gap: float = GAP
) -> tuple[Tensor, Tensor]:
    """Return the weights ``[N, S, m + k]`` and ``θ^I [N, S]``. Subsets of one size go together."""
    (count, height, n), k = jacobians.shape, slack.shape[2]
    weights, thetas, m = [], [], height - k
    for group in groups:
        table = np.array([(*subset, *range(m, m + k)) for subset in group])
        most = chunk_rows(count * (len(group[0]) + k) * n)
        for part in np.split(table, range(most, len(table), most)):
            repeated = partial(torch.repeat_interleave, repeats=len(part), dim=0)
            rooms = room and (repeated(room[0]), repeated(room[1]))
            rows = jacobians[:, as_index(part, jacobians.device)].flatten(0, 1)
            dual = common_dual(rows, rooms, solver, repeated(slack), gap)
            own = dual.weights.view(count, len(part), -1)
            columns = as_index(part, own.device).expand_as(own)
            weights.append(own.new_zeros(count, len(part), height).scatter(2, columns, own))
            thetas.append(dual.theta.view(count, -1))
    return torch.cat(weights, dim=1), torch.cat(thetas, dim=1)
