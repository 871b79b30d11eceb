"""The scale and the limits of a plot's axes."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Mask
from .choice import hugs_axes

# Values span decades if the largest is the first factor times the least. That calls for a log axis
# if it is also the second times the lower quartile, if the front hugs its axes, or if the
# losses fell together.
_WHOLE_SPAN, _BULK_SPAN = 1000, 100
# The limits hold this many recent pictures, and change once they are this many times too wide.
_RECENT, _SLACK = 8, 4
# Of the extent: the room that new limits leave at each side.
_ROOM = 0.5


class View(NamedTuple):
    log: Mask
    lower: Floats
    upper: Floats


def spans_decades(values: Floats, fell_together: bool = False) -> Mask:
    """Mark the columns that a linear axis would press into a corner."""
    if len(values) == 0:
        return np.zeros(values.shape[1], dtype=bool)
    positive = np.where(values > 0, values, np.where(values > 0, values, np.inf).min(0))
    positive = np.where(np.isfinite(positive), positive, 1)
    least, quartile, most = np.quantile(positive, [0, 0.25, 1], axis=0, method="higher")
    pressed = (len(values) > 2) & (most > _BULK_SPAN * quartile)
    return (
        (values >= 0).all(0)
        & (most > _WHOLE_SPAN * least)
        & (pressed | fell_together | hugs_axes(values))
    )


class SteadyView:
    """Limits for a series of pictures, which change only when the front leaves them or is lost."""

    def __init__(self) -> None:
        self._recent: deque[Floats] = deque(maxlen=_RECENT)
        self._view: View | None = None

    def follow(self, values: Floats, fell_together: bool = False) -> View:
        """Return the view for the next picture, which must show these finite ``values``."""
        self._recent.append(values)
        seen, old = np.concatenate(self._recent), self._view
        log = spans_decades(values, fell_together) | (old.log if old else False)
        log &= (seen > 0).all(0)
        low, high = _warped(seen.min(0), log), _warped(seen.max(0), log)
        room = _ROOM * np.where(high > low, high - low, np.where(low != 0, np.abs(low), 1))
        # Losses that fall would soon leave a tight lower limit.
        lower = np.where(~log & (low >= 0), np.maximum(low - 2 * room, -room / 10), low - room)
        new = View(log, _unwarped(lower, log), _unwarped(high + room / 2, log))
        if old is not None:
            holds = (old.log == log) & (old.lower <= values.min(0)) & (values.max(0) <= old.upper)
            with np.errstate(all="ignore"):
                width = _warped(old.upper, log) - _warped(old.lower, log)
            keep = holds & (width < _SLACK * (high + room / 2 - lower))
            new = View(*(np.where(keep, before, now) for before, now in zip(old, new, strict=True)))
        self._view = new
        return new


def _warped(values: Floats, log: Mask) -> Floats:
    return np.log10(values, out=values.copy(), where=log)


def _unwarped(values: Floats, log: Mask) -> Floats:
    return np.power(10, values.clip(-300, 300), out=values.copy(), where=log)
