"""Where scouts aim: the centre, the ends and the gaps of the front."""

import numpy as np

from ..base.arrays import Floats, Indices
from ..sets.region import Region
from .aim import Aim

# A sharp aim holds a scout to its place on the front; a soft one lets it go where it gains most.
_SHARP, _SOFT = 20.0, 2.0
# A little of the plain sum keeps a scout from ending where it is only weakly nondominated. In a gap
# there is less, as it also pulls the scout off its place.
_TILT, _GAP_TILT = 0.1, 0.02
# The spread, in logarithms, of the central scouts' units, so that they do not all end alike.
_LEAN = 0.5
# How far, as shares of the region, an end lets the other objectives rise.
_END_SLACK = (0.3, 0.9)
END_TILTS = (-2.5, -1.0)
# The share of gap scouts that aim between neighbours, and where between them.
_BETWEEN, _BETWEEN_AT = 0.8, (0.3, 0.7)
# Gap scouts are up to ten to this power sharper, since gaps differ in size.
_GAP_SHARPENING = 0.7
# Gaps are drawn by their area to this power; below 1, small ones get a turn too.
_GAP_PREFERENCE = 0.75
# Neighbours are sought among this many members, as all pairs are compared.
_NEIGHBOURHOOD = 200


def centre(count: int, region: Region, rng: np.random.Generator) -> Aim:
    """Aim at the ideal point; every scout but the first leans a little to one side."""
    lean = np.exp(_LEAN * rng.standard_normal((count, len(region.scale))))
    lean[0] = 1
    target = np.tile(region.ideal, (count, 1))
    return Aim.of(target, region.scale * lean, _SOFT, _TILT)


def ends(
    count: int,
    turn: int,
    region: Region,
    rng: np.random.Generator,
    tilts: tuple[float, float] = END_TILTS,
) -> Aim:
    """Aim at the best values of some objectives, letting the others rise towards the reference.

    The objectives take turns to be among the former. The latter keep a weight between the powers
    of ten in ``tilts``.
    """
    m = len(region.scale)
    first = (turn + np.arange(count)[:, None]) % m
    rank = np.where(np.arange(m) == first, -1, rng.random((count, m))).argsort(1).argsort(1)
    kept = rank < rng.integers(1, m, (count, 1))
    slack = rng.uniform(*_END_SLACK, (count, 1)) * region.width
    tilt = np.where(kept, _TILT, 10 ** rng.uniform(*tilts, (count, 1)))
    return Aim.of(region.ideal + slack * ~kept, region.scale, _SHARP, tilt)


def corners(free: Indices, region: Region) -> Aim:
    """Improve all objectives from wherever a scout starts, but let its ``free`` one rise."""
    rises = np.arange(len(region.scale)) == free[:, None]
    return Aim.of(np.where(rises, np.inf, np.nan), region.scale, _SHARP, _TILT * ~rises)


def gaps(count: int, values: Floats, region: Region, rng: np.random.Generator) -> Aim:
    """Aim between neighbours, or now and then anywhere, since some holes have no neighbours."""
    m = len(region.scale)
    target = region.ideal + region.scale / 2 * rng.dirichlet(np.ones(m), count)
    if len(values) > 1:
        a, b = neighbours(count, values, region, rng)
        between = values[a] + rng.uniform(*_BETWEEN_AT, (count, 1)) * (values[b] - values[a])
        target = np.where(rng.random((count, 1)) < _BETWEEN, between, target)
    return Aim.of(
        target, region.scale, _SHARP * 10 ** rng.uniform(0, _GAP_SHARPENING, (count, 1)), _GAP_TILT
    )


def in_place(count: int, region: Region) -> Aim:
    """Improve all objectives from wherever the scout starts."""
    return Aim.of(np.full((count, len(region.scale)), np.nan), region.scale, _SHARP, _TILT)


def useful_worst(values: Floats, slack: Floats) -> Floats:
    """Return the worst values of the ends, each the cheapest row within ``slack`` of a best value.

    An objective's last gains drive the others to useless extremes, which should set no range.
    """
    above = values - values.min(0)
    cost = (above / np.maximum(above.max(0), 1e-300)).sum(1, keepdims=True)
    return values[np.where(above <= slack, cost, np.inf).argmin(0)].max(0)


def neighbours(
    count: int, values: Floats, region: Region, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Draw pairs of neighbouring rows, the more often the more volume lies between them."""
    rows = rng.permutation(len(values))[:_NEIGHBOURHOOD]
    units = (values[rows] - region.ideal) / region.scale
    square = (units**2).sum(1)
    distance = square[:, None] + square - 2 * units @ units.T
    # Each row's nearest neighbour among those that are worse in objective j, for every j.
    beyond = [np.where(column > column[:, None], distance, np.inf) for column in units.T]
    a = np.tile(np.arange(len(rows)), len(beyond))
    b = np.concatenate([table.argmin(1) for table in beyond])
    exists = np.concatenate([table.min(1) for table in beyond]) < np.inf
    weight = (
        np.sort(np.abs(units[a] - units[b]), axis=1)[:, -2:].prod(1) ** _GAP_PREFERENCE * exists
        + 1e-300
    )
    # Systematic sampling spreads the draws over the gaps more evenly than independent ones.
    marks = (rng.random() + np.arange(count)) / count * weight.sum()
    drawn = np.searchsorted(weight.cumsum(), marks).clip(max=len(a) - 1)
    return rows[a[drawn]], rows[b[drawn]]
