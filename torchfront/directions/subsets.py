"""The subsets of objectives that exploration descends, and their directions (equation 3)."""

from functools import cache
from itertools import combinations

import torch
from torch import Tensor

from ..base.box import Box
from .descent import chunk_rows, descent, stationarity

_ALL_UP_TO = 5


@cache
def subsets(m: int, every: bool) -> tuple[tuple[tuple[int, ...], ...], ...]:
    """Return the proper subsets, grouped by rising size and in lexical order within a size.

    Beyond five objectives, unless ``every`` is set, these are the m single objectives and the m
    subsets that leave one out.
    """
    sizes = range(1, m) if every or m <= _ALL_UP_TO else (1, m - 1)
    return tuple(tuple(combinations(range(m), size)) for size in sizes)


def partial_directions(
    jacobians: Tensor, slack: Tensor, points: Tensor, box: Box, solver: str, every: bool
) -> tuple[Tensor, Tensor]:
    """Return ``v^I [N, S, n]`` and ``θ^I [N, S]``, the subsets of one size solved together."""
    (count, height, n), k = jacobians.shape, slack.shape[2]
    directions, thetas, m = [], [], height - k
    for group in subsets(m, every):
        size = len(group[0])
        table = torch.tensor(
            [(*subset, *range(m, m + k)) for subset in group], device=points.device
        )
        for part in table.split(chunk_rows(count * (size + k) * n)):
            rows = jacobians[:, part].flatten(0, 1)
            origins, slacks = (x.repeat_interleave(len(part), dim=0) for x in (points, slack))
            dual = stationarity(rows, origins, box, solver, slacks)
            found, _ = descent(rows, dual.weights, origins, box, size)
            directions.append(found.view(count, -1, n))
            thetas.append(dual.theta.view(count, -1))
    return torch.cat(directions, dim=1), torch.cat(thetas, dim=1)
