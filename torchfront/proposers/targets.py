"""The scalarizations that lead to the centre, the ends and the gaps of the front."""

import numpy as np

from ..base.arrays import Floats, Indices
from ..optim.scalarization import Scalarization
from ..sets.normalization import Normalization

# Inverse smoothings. A sharp maximum holds a descent to its place on the front, and a smooth one
# lets it go where it gains most.
_SHARP, _SMOOTH = 20.0, 2.0
# Augmentation keeps a descent from ending where it is only weakly nondominated. In a gap there is
# less, as it also pulls the descent off its place.
_AUGMENTATION, _GAP_AUGMENTATION = 0.1, 0.02
# How far an end lets the other objectives rise, as shares of the way to the reference point, and
# the powers of ten between which their augmentation weight lies.
_END_SLACK = (0.3, 0.9)
END_AUGMENTATION = (-2.5, -1.0)
# The share of gap targets that lie between neighbours, and where between them.
_BETWEEN, _BETWEEN_AT = 0.8, (0.3, 0.7)
# Their inverse smoothing is up to ten to this power larger, since gaps differ in size.
_GAP_SHARPENING = 0.7
# Gaps are drawn by their area to this power; below 1, small ones get a turn too.
_GAP_PREFERENCE = 0.75
# Neighbours are sought among this many members, as all pairs are compared.
_NEIGHBOURHOOD = 200


def centre(ideal: Floats, scale: Floats) -> Scalarization:
    """Head for the ideal point."""
    return Scalarization.tchebycheff(ideal[None], scale, _SMOOTH, _AUGMENTATION)


def all_but(j: int, ideal: Floats, scale: Floats) -> Scalarization:
    """Head for the ideal point in all objectives but one."""
    others = np.arange(len(scale)) != j
    target = np.where(others, ideal, np.inf)[None]
    return Scalarization.tchebycheff(target, scale, _SMOOTH, _AUGMENTATION * others)


def ends(
    count: int,
    turn: int,
    normalization: Normalization,
    rng: np.random.Generator,
    powers: tuple[float, float] = END_AUGMENTATION,
) -> Scalarization:
    """Head for the best values of some objectives, and let the others rise.

    From objective ``turn`` on, each is in turn among the former. The latter keep an augmentation
    weight between these ``powers`` of ten.
    """
    m = len(normalization.scale)
    first = (turn + np.arange(count)[:, None]) % m
    rank = np.where(np.arange(m) == first, -1, rng.random((count, m))).argsort(1).argsort(1)
    kept = rank < rng.integers(1, m, (count, 1))
    slack = rng.uniform(*_END_SLACK, (count, 1)) * normalization.width
    augmentation = np.where(kept, _AUGMENTATION, 10 ** rng.uniform(*powers, (count, 1)))
    target = normalization.ideal + slack * ~kept
    return Scalarization.tchebycheff(target, normalization.scale, _SHARP, augmentation)


def corners(free: Indices, scale: Floats) -> Scalarization:
    """Improve all objectives from wherever a descent starts, but let its ``free`` one rise."""
    rises = np.arange(len(scale)) == free[:, None]
    target = np.where(rises, np.inf, np.nan)
    return Scalarization.tchebycheff(target, scale, _SHARP, _AUGMENTATION * ~rises)


def gaps(
    count: int, values: Floats, normalization: Normalization, rng: np.random.Generator
) -> Scalarization:
    """Head between neighbours, or now and then anywhere, since some holes have no neighbours."""
    scale = normalization.scale
    target = normalization.ideal + scale / 2 * rng.dirichlet(np.ones(len(scale)), count)
    if len(values) > 1:
        a, b = neighbours(count, values, normalization, rng)
        between = values[a] + rng.uniform(*_BETWEEN_AT, (count, 1)) * (values[b] - values[a])
        target = np.where(rng.random((count, 1)) < _BETWEEN, between, target)
    inverse_smoothing = _SHARP * 10 ** rng.uniform(0, _GAP_SHARPENING, (count, 1))
    return Scalarization.tchebycheff(target, scale, inverse_smoothing, _GAP_AUGMENTATION)


def in_place(count: int, scale: Floats) -> Scalarization:
    """Improve all objectives from wherever a descent starts."""
    target = np.full((count, len(scale)), np.nan)
    return Scalarization.tchebycheff(target, scale, _SHARP, _AUGMENTATION)


def neighbours(
    count: int, values: Floats, normalization: Normalization, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Draw pairs of neighbouring rows, the more often the more volume lies between them."""
    rows = rng.permutation(len(values))[:_NEIGHBOURHOOD]
    units = (values[rows] - normalization.ideal) / normalization.scale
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
