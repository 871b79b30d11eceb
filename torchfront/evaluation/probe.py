"""The probe: does a shortcut give the values and gradients of the plain path?"""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Mask, to_host
from ..base.attempts import attempt, describe

# Rounding explains differences up to these shares of a value and of a gradient's length. A
# gradient has more room, since rounding may move a ReLU's input across zero.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 1e-4, 3e-3
# A random draw explains up to this many times the difference between two draws.
_BEYOND_NOISE = 4


class Reading(NamedTuple):
    values: Floats
    """``[N, k]``, at N points."""
    gradients: Tensor | None = None
    """``[N, j, n]``, of some outputs or of sums of them."""


Path = Callable[[], Reading]


class Verdict(NamedTuple):
    """Yes, no or unknown. Only yes is true."""

    reason: str = ""
    """Why it is not yes."""
    differing: Mask | None = None
    """The outputs whose values differ; None if that is unknown."""

    def __bool__(self) -> bool:
        return not self.reason

    @property
    def known(self) -> bool:
        return self.differing is not None

    @property
    def refuted(self) -> bool:
        """Whether it is no, rather than yes or unknown."""
        return self.known and not self


def probe(
    plain: Path,
    shortcuts: Iterable[Path],
    redraws: Iterable[Path] = (),
    tolerance: float = VALUE_TOLERANCE,
    slack: Floats | float = 0.0,
    gradient_tolerance: float = GRADIENT_TOLERANCE,
) -> Verdict:
    """Compare each of the ``shortcuts`` with the ``plain`` path.

    Args:
        redraws: The plain path on other random numbers, if a shortcut cannot use the same ones.
        tolerance, slack: The relative and the absolute tolerance of the values.
        gradient_tolerance: That of a gradient, relative to its norm.
    """
    shortcuts, redraws = list(shortcuts), list(redraws)

    def compare() -> Verdict:
        if (expected := plain()).values.size and not np.isfinite(expected.values).any():
            return Verdict("no value is finite")
        gaps = np.max([_gaps(path(), expected) for path in shortcuts], axis=0)
        sizes, k = _gaps(None, expected), expected.values.shape[1]
        beyond = gaps > np.r_[tolerance * sizes[:k] + slack, gradient_tolerance * sizes[k:]]
        for path in redraws:
            if not (beyond.any() and (noise := _gaps(path(), expected)).any()):
                break
            beyond &= gaps > _BEYOND_NOISE * noise
        which = "values" if beyond[:k].any() else "gradients"
        return Verdict(f"the {which} differ" if beyond.any() else "", beyond[:k])

    # The user did not ask for these calls, and so is spared their warnings.
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = attempt(compare)
    if isinstance(found, Exception):
        return Verdict(describe(found))
    # Under vmap, an operator without a batching rule only warns, and is slower than the loop.
    slow = [str(x.message) for x in caught if "performance drop" in str(x.message)]
    return found._replace(reason=slow[0]) if found and slow else found


def differ(a: Floats, b: Floats) -> Mask:
    return ~np.isclose(a, b, rtol=VALUE_TOLERANCE, atol=0, equal_nan=True)


def _gaps(found: Reading | None, expected: Reading) -> Floats:
    """Return the largest distance in each value, and then in each gradient. None stands for 0."""
    values = torch.from_numpy(expected.values)[..., None]
    gaps = _distances(found and torch.from_numpy(found.values)[..., None], values)
    if expected.gradients is None:
        return gaps
    if found and found.gradients is None:
        return np.r_[gaps, np.zeros(expected.gradients.shape[1])]
    return np.r_[gaps, _distances(found and found.gradients, expected.gradients)]


def _distances(found: Tensor | None, expected: Tensor) -> Floats:
    gaps = (expected if found is None else found - expected).nan_to_num(0, 0, 0)
    if found is not None:
        gaps = gaps.masked_fill(found.isfinite() != expected.isfinite(), torch.inf)
    return to_host(torch.linalg.vector_norm(gaps, dim=2).amax(0))
